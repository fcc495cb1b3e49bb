"""Reads text files in the encodings that editors save them in."""

from __future__ import annotations

import codecs
import re


def decode(raw: bytes) -> str:
    """Text as editors save it: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif re.match(rb"[^\0]\0|\0[^\0]", raw):  # an ASCII character in two bytes
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    # Option names are ASCII, so another code page can only show in comments and file names.
    return raw.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace").rstrip(
        "\x1a"
    )
