"""Pickled results of release 0.1.0 look for `Explanation` here."""

from .explanation import Explanation

__all__ = ["Explanation"]
