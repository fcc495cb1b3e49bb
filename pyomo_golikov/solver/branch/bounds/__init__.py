"""What proves that a box holds no better point: relaxations, and the linear models that solve them."""
