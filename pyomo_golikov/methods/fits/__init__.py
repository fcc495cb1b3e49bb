"""Least squares: problem (4) for an objective that is a sum of squares in a few parameters."""
