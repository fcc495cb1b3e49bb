"""Decides what may be said of a point, from the problem alone."""
