"""Restatements of a `Problem` that need no expressions."""
