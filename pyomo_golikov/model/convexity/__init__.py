"""Recognises convex rows whose written form hides it from the rules of composition."""
