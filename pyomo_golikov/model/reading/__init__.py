"""Reads the components of a Pyomo model: its rows, Vars and data."""
