"""Loads a compiled AMPL library, and lends it the services that funcadd.h lists as `AmplExports`.

Pyomo's own loader lends only `Addfunc`, and frees the table while the library may still point to it.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
from collections.abc import Iterator
from ctypes import CFUNCTYPE, c_int, c_size_t, c_void_p
from typing import Any, NamedTuple

ASL_DATE = 20160307  # of the header whose fields the table has
# These are the C library's functions of the same names, in lower case.
FROM_C = """
    Clearerr Fclose Fdopen Feof Ferror Fflush Fgetc Fgets Fileno Fopen FprintF Fputc Fputs Fread Freopen
    Fscanf Fseek Ftell Fwrite Getenv Perror PrintF Puts Rewind Scanf Setbuf Setvbuf SnprintF SprintF
    Sscanf Strtod Tmpfile Ungetc VfprintF VsnprintF VsprintF
    """.split()  # noqa: SIM905

_scratch: dict[int, list[Any]] = {}  # by call in progress


class Entry(NamedTuple):
    function: Any
    funcinfo: int | None
    exports: Any


@functools.cache
def load(path: str) -> dict[str, Entry]:
    """Return the functions of a library by name. One that is not AMPL's raises AttributeError."""
    from pyomo.core.base.external import _AMPLEXPORTS

    library, entries, exports = ctypes.CDLL(path), {}, _AMPLEXPORTS()

    def add(name: bytes, function: Any, _: int, __: int, funcinfo: int | None, ___: Any) -> None:
        entries[name.decode()] = Entry(function, funcinfo, exports)

    # The table keeps these callbacks alive. A library stays loaded, so it is never reset.
    exports.ASLdate, exports.Addfunc = ASL_DATE, _AMPLEXPORTS.ADDFUNC(add)
    exports.Addrandinit = _AMPLEXPORTS.ADDRANDINIT(lambda _, seed, data: seed(data, 1))
    exports.AtReset = _AMPLEXPORTS.ATRESET(lambda *_: None)
    exports.AtExit, exports.Add_table_handler = (ctypes.cast(exports.AtReset, c_void_p),) * 2
    exports.Addrand = ctypes.cast(exports.Addfunc, c_void_p)
    for name, address in _services().items():
        setattr(exports, name, address)
    CFUNCTYPE(None, c_void_p)(("funcadd_ASL", library))(ctypes.addressof(exports))
    return entries


@contextlib.contextmanager
def lent(entry: Entry, call: Any) -> Iterator[None]:
    """Complete the arglist. What the function takes with `TempMem` lasts until the block ends."""
    call.funcinfo, call.AE = entry.funcinfo, ctypes.addressof(entry.exports)
    call.TMI = key = ctypes.addressof(call)
    try:
        yield
    finally:
        _scratch.pop(key, None)


@CFUNCTYPE(c_void_p, c_void_p, c_size_t)
def _tempmem(key: int, size: int) -> int:
    memory = (ctypes.c_longdouble * (size // ctypes.sizeof(ctypes.c_longdouble) + 1))()
    _scratch.setdefault(key, []).append(memory)
    return ctypes.addressof(memory)


@CFUNCTYPE(
    None, c_void_p, c_size_t, c_size_t, CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p), c_void_p
)
def _qsortv(base: int, count: int, size: int, compare: Any, data: int) -> None:
    key = functools.cmp_to_key(lambda a, b: compare(a, b, data))
    places = sorted((base + k * size for k in range(count)), key=key)
    ctypes.memmove(base, b"".join(ctypes.string_at(at, size) for at in places), count * size)


@functools.cache
def _services() -> dict[str, Any]:
    c = ctypes.CDLL("msvcrt" if os.name == "nt" else None)
    found: dict[str, Any] = {"Tempmem": _tempmem, "Qsortv": _qsortv}
    for name in FROM_C:  # Windows puts an underscore before those that are not standard C
        found[name] = getattr(c, name.lower(), None) or getattr(c, f"_{name.lower()}")
    found["Fdopen"].restype = c_void_p
    for number, (name, mode) in enumerate((("StdIn", b"r"), ("StdOut", b"w"), ("StdErr", b"w"))):
        found[name] = stream = c_void_p(found["Fdopen"](number, mode))
        if stream:
            c.setbuf(stream, None)
    return {name: ctypes.cast(item, c_void_p) for name, item in found.items()}
