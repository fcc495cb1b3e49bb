"""Restatements of a model that need its expressions: kinks and complementarity."""
