"""Recognises convex and concave rows from the tape. A row that is not recognised may still be one."""
