"""Reads Pyomo's expression trees onto a tape."""
