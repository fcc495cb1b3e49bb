"""Chooses τ and the barrier from one outer step to the next."""
