"""The tokens of an NL file, text or binary. Every error says where it is."""

from __future__ import annotations

import math
import struct
from typing import NoReturn

from ...nlp.errors import ModelError


class NlError(ModelError):
    """A truncated or malformed NL file."""


class TextScanner:
    """A record is a line. It may begin with a letter, and what follows its fields is a comment."""

    def __init__(self, name: str, data: bytes) -> None:
        self.name, self.data, self.at = name, data, 0
        self._line = 0
        self._fields: list[bytes] = []

    @property
    def position(self) -> str:
        return f"line {self._line}"

    @property
    def remaining(self) -> int:
        return len(self.data) - self.at

    def fail(self, what: str) -> NoReturn:
        raise NlError(f"{self.name}, {self.position}: {what}")

    def finished(self) -> bool:
        return self.remaining < 64 and not self.data[self.at :].strip()

    def _next_line(self) -> bytes:
        self._line += 1
        end = self.data.find(b"\n", self.at)
        if end < 0:
            self.fail("the file ends too soon")
        line, self.at = self.data[self.at : end], end + 1
        return line

    def record(self) -> None:
        self._fields = self._next_line().partition(b"#")[0].split()[::-1]

    def letter(self) -> str:
        self._text = line = self._next_line()
        self._fields = line[1:].partition(b"#")[0].split()[::-1]
        return line[:1].decode("latin-1")

    def _field(self, what: str) -> bytes:
        if not self._fields:
            self.fail(f"{what} is missing")
        return self._fields.pop()

    def leading_integers(self) -> list[int]:
        """Read the record's fields up to the first that is no whole number."""
        found = []
        while self._fields and self._fields[-1].removeprefix(b"-").isdigit():
            found.append(self.integer())
        return found

    def rest(self) -> list[int]:
        return [self.integer() for _ in range(len(self._fields))]

    def integer(self, size: int = 4) -> int:
        field = self._field("a whole number")
        if len(field) > 20 or not field.removeprefix(b"-").isdigit():
            self.fail(f"expected a whole number, not {field[:20].decode('latin-1')!r}")
        return int(field)

    def real(self) -> float:
        field = self._field("a number")
        try:
            value = float(field)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            hint = " (write a decimal point, not a comma)" if b"," in field else ""
            self.fail(f"expected a number, not {field[:20].decode('latin-1')!r}{hint}")
        return value

    def word(self) -> str:
        return self._field("a name").decode(errors="replace")

    def string(self) -> str:
        """Return the rest of a record `h<length>:<text>`. The text may hold line breaks."""
        length, colon, text = self._text[1:].partition(b":")
        if not (colon and length.isdigit() and len(length) < 10):
            self.fail("expected a string, as length:text")
        while len(text) < int(length):
            text += b"\n" + self._next_line()
        return text[: int(length)].decode(errors="replace")

    def count(self, what: str) -> int:
        """Return a number of entries, each of which needs at least a byte of what is left."""
        count = self.integer()
        if not 0 <= count <= self.remaining:
            self.fail(f"{count} {what} cannot fit in the {self.remaining} bytes that are left")
        return count

    def index(self, what: str, limit: int) -> int:
        index = self.integer()
        if not 0 <= index < limit:
            self.fail(f"there is no {what} {index}")
        return index


class BinaryScanner(TextScanner):
    """What follows the header of a binary file: letters are bytes, and there are no lines."""

    def __init__(self, header: TextScanner, big_endian: bool) -> None:
        self.name, self.data, self.at = header.name, header.data, header.at
        self._order = ">" if big_endian else "<"

    @property
    def position(self) -> str:
        return f"byte {self.at}"

    def finished(self) -> bool:
        return not self.remaining

    def _take(self, size: int) -> bytes:
        if size > self.remaining:
            self.fail("the file ends too soon")
        self.at += size
        return self.data[self.at - size : self.at]

    def record(self) -> None:
        pass

    def letter(self) -> str:
        return self._take(1).decode("latin-1")

    def integer(self, size: int = 4) -> int:
        return struct.unpack(self._order + ("i" if size == 4 else "h"), self._take(size))[0]

    def real(self) -> float:
        (value,) = struct.unpack(self._order + "d", self._take(8))
        if math.isnan(value):
            self.fail("expected a number, not NaN")
        return value

    def word(self) -> str:
        return self._take(self.count("characters")).decode(errors="replace")

    string = word
