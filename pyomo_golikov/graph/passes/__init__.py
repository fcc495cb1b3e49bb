"""Passes over a graph, which find its convex parts, its squares and its kinks, or put it into words."""
