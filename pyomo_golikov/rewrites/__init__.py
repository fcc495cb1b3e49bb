"""Restatements of a model. Each says when it applies, restates the model, and has a way back."""
