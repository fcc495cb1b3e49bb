"""Holds off Python's garbage collector while many objects are read or made."""

import contextlib
import gc
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def no_garbage_collection() -> Iterator[None]:
    """Next to no garbage is made here, and each collection would scan the user's whole model."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """What an import makes will last, so it joins the collector's oldest generation without a scan."""
    modules = len(sys.modules)
    with no_garbage_collection():
        yield
        # What the user has frozen must stay frozen.
        if len(sys.modules) > modules and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
