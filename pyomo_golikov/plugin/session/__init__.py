"""The course of one solve of a Pyomo model, and what is kept for the next."""
