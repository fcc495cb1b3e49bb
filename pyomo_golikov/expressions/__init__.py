"""Reads Pyomo's expression trees, and gives their values, derivatives and convexity."""
