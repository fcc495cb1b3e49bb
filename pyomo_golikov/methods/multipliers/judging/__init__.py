"""Judges an iterate: how near it is to a solution, a conflict or a ray."""
