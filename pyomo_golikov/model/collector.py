"""Holds off Python's garbage collector while many objects are read or made."""

import contextlib
import gc
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def no_garbage_collection() -> Iterator[None]:
    """Pause the collector. Little garbage is made here, and each run would scan the whole model."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Move what an import makes to the collector's oldest generation without a scan, since it will last."""
    modules = len(sys.modules)
    with no_garbage_collection():
        yield
        # What the user has frozen must stay frozen.
        if len(sys.modules) > modules and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
