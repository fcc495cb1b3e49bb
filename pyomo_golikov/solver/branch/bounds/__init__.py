"""The linear models whose solutions prove that a box holds no better point."""
