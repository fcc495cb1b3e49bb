"""Decides how a problem is solved. The Pyomo wing uses only `door.py`."""
