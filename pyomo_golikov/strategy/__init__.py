"""Starts, schedules, recovery, further attempts and the budget. Start at `driver.py`."""
