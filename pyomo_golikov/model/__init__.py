"""Reads a Pyomo model, and gives a `Problem` for its present data."""
