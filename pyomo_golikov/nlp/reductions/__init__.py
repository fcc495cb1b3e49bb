"""Restatements of a `Problem` that need no expressions. Each has `apply` and `invert`."""
