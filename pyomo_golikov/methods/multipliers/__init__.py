"""The method of multipliers, which is the general engine. Start with `run.py`."""
