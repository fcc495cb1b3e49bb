"""Guesses the sizes of the variables, and scales the problem by them."""
