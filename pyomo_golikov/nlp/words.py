"""Small helpers for plain sentences."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

MOST_NAMED = 5


def listing(items: Sequence[Any], most: int = MOST_NAMED) -> str:
    """Return the first few, by name if they are components."""
    named = ", ".join(str(getattr(item, "name", item)) for item in items[:most])
    return named + (f" and {len(items) - most} more" if len(items) > most else "")


def count(number: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number:,} {noun if number == 1 else plural}"
