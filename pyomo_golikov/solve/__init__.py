"""The course of a solve on a compiled model, and what it keeps for the next."""
