"""Reads text files in the encodings that editors save them in."""

import json


def decode(raw: bytes) -> str:
    """Return UTF-8, UTF-16 or UTF-32 as text, without the mark with which DOS ends a file."""
    return raw.decode(json.detect_encoding(raw), "replace").rstrip("\x1a")
