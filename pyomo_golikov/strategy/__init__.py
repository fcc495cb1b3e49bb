"""What is tried on a problem, in which order, and within which budget. Start at `attempts.py`."""
