"""Explanations in the model's own names: of a failed solve, and of a model before solving."""
