"""What finds points. Nothing here proves that a point is the best."""
