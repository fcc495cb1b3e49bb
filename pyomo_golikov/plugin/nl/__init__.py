"""Reads NL files into pyomo.kernel models."""
