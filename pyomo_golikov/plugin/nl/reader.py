"""Reads an NL file into a pyomo.kernel model.

The format is that of D. M. Gay, "Writing .nl Files" (2005).
"""

from __future__ import annotations

import codecs
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyomo.kernel as kernel
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.expr import numeric_expr as numeric

from ...expressions.terms.exports import load
from ...expressions.terms.library import STAND_INS
from ...model.reading.complementarity import Complement
from ...model.reading.components import COMPLEMENTARITIES
from ..text import decode
from .operators import LISTED, OPERATORS, Build
from .scanner import BinaryScanner, NlError, TextScanner

READ_SUFFIXES = ("scaling_factor", "ipopt_zL_in", "ipopt_zU_in", "sosno", "ref")
BIG_ENDIAN = 2  # the header's code for the arithmetic


class _Labelled:
    """A kernel component that goes by the name in the .row or .col file."""

    label = ""

    def getname(self, *args: Any, **keywords: Any) -> str:
        return self.label

    @property
    def name(self) -> str:
        return self.label


class Variable(_Labelled, kernel.variable):
    pass


class Constraint(_Labelled, kernel.constraint):
    pass


class Objective(_Labelled, kernel.objective):
    pass


MOST_OPTIONS = 9  # AMPL's library reads no more from the first line.


@dataclass
class NlFile:
    model: Any
    variables: list[Any]
    constraints: list[Any]
    echo: list[str]  # the first line's options, which the SOL file repeats

    def values(self, found: Iterable[tuple[Any, float]] = ()) -> list[float]:
        """Return the values of all variables. One that is not `found` keeps its start, within bounds."""
        known = {id(var): value for var, value in found}
        return [
            known[id(var)] if id(var) in known else min(max(var.value or 0.0, var.lower), var.upper)
            for var in self.variables
        ]


def read_nl(path: Path) -> NlFile:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise NlError(f"Cannot read {path}: {error.strerror}") from None
    if data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = decode(data).encode()  # a text file that an editor has saved
    if data.startswith(b"g") and b"\n" not in data.rstrip():  # the line ends of old Macs
        data = data.replace(b"\r", b"\n")
    return _Reader(path, data).read()


def _labels(path: Path, defaults: list[str]) -> list[str]:
    """Return the names in a .row or .col file. One that is too short belongs to another model."""
    try:
        names = decode(path.read_bytes()).splitlines()
    except OSError:
        return defaults
    names = [name.strip() for name in names]
    return names[: len(defaults)] if len(names) >= len(defaults) else defaults


class _Reader:
    def __init__(self, path: Path, data: bytes) -> None:
        self.path = path
        self.scan = TextScanner(path.name, data)
        self._read_header()
        names = _labels(path.with_suffix(".col"), [f"x[{j}]" for j in range(self.n)])
        self.variables = [_labelled(Variable(), name) for name in names]
        for end, count in self._integers:
            for var in self.variables[max(0, end - count) : end]:
                var.domain_type = kernel.IntegerSet
        self.complements: dict[int, int] = {}  # row -> variable
        self.defined: dict[int, Any] = {}
        self.functions: dict[int, Any] = {}
        # The constraints come first, then the objectives.
        self.bodies: dict[int, Any] = {}
        self.linear: dict[int, list[Any]] = {}
        self.senses: dict[int, int] = {}
        self.ranges: dict[str, list[tuple[float, float]]] = {}
        self.suffixes: dict[str, list[tuple[int, int, float]]] = {}  # (kind, index, value)

    def _read_header(self) -> None:
        scan = self.scan
        kind = scan.letter().lower()
        if kind not in ("g", "b"):
            scan.fail("this is not an NL file, which begins with 'g' or 'b'")
        # AMPL's library takes a missing count, and each missing option, for 0.
        count, *options = scan.leading_integers() or [0]
        if not 0 <= count <= max(MOST_OPTIONS, len(options)):
            scan.fail(f"an NL file has at most {MOST_OPTIONS} options, not {count}")
        self.echo = [str(option) for option in (options + [0] * count)[:count]]
        if self.echo[1:2] == ["3"]:  # announces a tolerance, which concerns only a basis
            self.echo[1] = "1"
        lines = []
        for least in (3, 2, 2, 2, 2, 2, 2, 2, 5):
            scan.record()
            numbers = scan.rest()
            if len(numbers) < least or min(numbers) < 0:
                scan.fail(f"expected at least {least} counts in this line of the header")
            lines.append(numbers + [0] * 4)
        self.n, self.m, self.objectives = lines[0][:3]
        self.function_count, self.defined_count = lines[4][1], sum(lines[8])
        self.nonzeros = {"J": lines[6][0], "G": lines[6][1]}
        # Each of these takes at least so many bytes, so nothing larger than the file is allocated.
        items = self.m + self.objectives + self.function_count + self.defined_count
        least_size = self.n + 4 * (items + sum(self.nonzeros.values()))
        if least_size > scan.remaining:
            scan.fail(
                f"the header claims {self.n} variables, {self.m} constraints and "
                f"{self.nonzeros['J']} nonzeros, more than the {scan.remaining} bytes after it hold"
            )
        # Integers come last among the nonlinear variables of each kind, and among the linear ones.
        (in_rows, in_objectives, in_both), counts = lines[3][:3], lines[5]
        ends = in_both, in_rows, in_objectives, self.n
        self._integers = list(zip(ends, [*counts[2:5], counts[0] + counts[1]], strict=True))
        if count := lines[0][5]:
            raise NlError(f"{scan.name} has {count} logical constraints, which cannot be read.")
        if kind == "b":
            self.scan = BinaryScanner(scan, lines[4][2] == BIG_ENDIAN)

    def read(self) -> NlFile:
        scan = self.scan
        segments = {
            "C": self._body, "O": self._body, "J": self._linear, "G": self._linear,
            "r": self._ranges, "b": self._ranges, "x": self._start, "d": self._duals,
            "V": self._defined, "F": self._function, "S": self._suffix, "k": self._column_counts,
            "K": self._column_counts,
        }  # fmt: skip
        while not scan.finished():
            letter = scan.letter()
            if letter not in segments:
                scan.fail(f"{letter!r} does not begin a segment")
            segments[letter](letter)
        for missing, what in (
            (len(self.bodies) < self.m + self.objectives, "a C or O segment"),
            (self.m and "r" not in self.ranges, "the r segment"),
            (self.n and "b" not in self.ranges, "the b segment"),
            (any(self.nonzeros.values()), "the number of J and G entries that the header gives"),
        ):
            if missing:
                scan.fail(f"the file ends without {what}")
        return self._model()

    def _row(self, is_constraint: bool) -> int:
        if is_constraint:
            return self.scan.index("constraint", self.m)
        return self.m + self.scan.index("objective", self.objectives)

    def _body(self, letter: str) -> None:
        row = self._row(letter == "C")
        if letter == "O":
            self.senses[row] = -1 if self.scan.integer() else 1
        self.bodies[row] = self._expression()

    def _pairs(
        self, count: int, what: str, limit: int, real: bool = True
    ) -> list[tuple[int, float]]:
        scan, pairs = self.scan, []
        for _ in range(count):
            scan.record()
            pairs.append((scan.index(what, limit), scan.real() if real else scan.integer()))
        return pairs

    def _terms(self, count: int) -> list[Any]:
        pairs = self._pairs(count, "variable", self.n + self.defined_count)
        return [numeric.ProductExpression((a, self._variable(j))) for j, a in pairs if a]

    def _linear(self, letter: str) -> None:
        row, count = self._row(letter == "J"), self.scan.count("entries")
        self.linear[row] = self._terms(count)
        self.nonzeros[letter] -= count

    def _ranges(self, letter: str) -> None:
        scan = self.scan
        ranges: list[tuple[float, float]] = []
        for _ in range(self.m if letter == "r" else self.n):
            kind = scan.letter()
            if kind == "5" and letter == "r":
                scan.integer()  # which of the variable's bounds are finite
                column = scan.integer() - 1
                if not 0 <= column < self.n:
                    scan.fail(f"there is no variable {column + 1} to complement")
                self.complements[len(ranges)], kind = column, "3"
            if kind not in ("0", "1", "2", "3", "4"):
                scan.fail(f"{kind!r} is no kind of bound")
            lower = scan.real() if kind in "024" else -math.inf
            upper = scan.real() if kind in "01" else lower if kind == "4" else math.inf
            if lower == math.inf or upper == -math.inf:
                scan.fail("an infinite bound on the wrong side")
            ranges.append((lower, upper))
        self.ranges[letter] = ranges

    def _start(self, letter: str) -> None:
        for j, value in self._pairs(self.scan.count("values"), "variable", self.n):
            self.variables[j].value = value

    def _duals(self, letter: str) -> None:
        pairs = self._pairs(self.scan.count("duals"), "constraint", self.m)
        self.suffixes["dual"] = [(1, i, value) for i, value in pairs]

    def _column_counts(self, letter: str) -> None:
        for _ in range(self.scan.count("columns")):
            self.scan.record()
            self.scan.integer()

    def _suffix(self, letter: str) -> None:
        scan = self.scan
        flags, count, name = scan.integer(), scan.count("values"), scan.word()
        kind = flags & 3  # variables, constraints, objectives or the problem
        # Pyomo writes the weights of an ordered set as they are, even under the heading of integers.
        is_real = bool(flags & 4) or not isinstance(scan, BinaryScanner)
        pairs = self._pairs(count, "item", (self.n, self.m, self.objectives, 1)[kind], is_real)
        if name == "sos":
            scan.fail("the suffix 'sos' cannot be read; state ordered sets by 'sosno' and 'ref'")
        if name in READ_SUFFIXES and kind < 3:
            self.suffixes.setdefault(name, []).extend((kind, k, value) for k, value in pairs)

    def _defined(self, letter: str) -> None:
        scan = self.scan
        number, count = scan.index("variable", self.n + self.defined_count), scan.count("entries")
        scan.integer()  # where it is used
        if number < self.n:
            scan.fail(f"variable {number} cannot be a defined variable")
        terms = self._terms(count)
        self.defined[number] = kernel.expression(
            numeric.SumExpression([*terms, self._expression()])
        )

    def _function(self, letter: str) -> None:
        scan = self.scan
        number = scan.index("function", self.function_count)
        scan.integer(), scan.integer()  # whether it takes strings, and how many arguments
        name = scan.word()
        for library in os.environ.get("AMPLFUNC", "").splitlines():
            function = AMPLExternalFunction(library=library, function=name, name=name)
            try:
                entries = load(str(function._library))  # Pyomo has looked for it by now
            except (OSError, AttributeError) as error:
                scan.fail(f"cannot load the library {library!r} of AMPLFUNC: {error}")
            if name in entries:
                self.functions[number] = function
                return
        if name in STAND_INS:
            self.functions[number] = AMPLExternalFunction(library=None, function=name, name=name)
            return
        scan.fail(f"no library in the environment variable AMPLFUNC has the function {name!r}")

    def _variable(self, number: int) -> Any:
        if 0 <= number < self.n:
            return self.variables[number]
        if number not in self.defined:
            self.scan.fail(f"variable {number} is not defined")
        return self.defined[number]

    def _expression(self) -> Any:
        """Read one expression in prefix order, without recursion."""
        scan = self.scan
        pending: list[tuple[Build, int, list[Any]]] = []
        while True:
            letter = scan.letter()
            if letter in ("o", "f"):
                pending.append((*self._operator(letter), []))
                if pending[-1][1]:
                    continue
                node = pending.pop()[0]([])
            elif letter == "v":
                node = self._variable(scan.integer())
            elif letter == "n":
                node = scan.real()
            elif letter in ("s", "l"):
                node = float(scan.integer(2 if letter == "s" else 4))
            elif letter == "h" and pending and isinstance(pending[-1][0], _Call):
                node = scan.string()
            else:
                scan.fail(f"{letter!r} does not begin an expression")
            while pending:
                build, count, args = pending[-1]
                args.append(node)
                if len(args) < count:
                    break
                pending.pop()
                node = build(args)
            else:
                return node

    def _operator(self, letter: str) -> tuple[Build, int]:
        scan = self.scan
        code = scan.integer()
        if letter == "f":
            if code not in self.functions:
                scan.fail(f"function {code} is not declared")
            return _Call(self.functions[code]), scan.count("arguments")
        if code not in OPERATORS:
            scan.fail(f"the operator o{code} is not supported")
        count, build = OPERATORS[code]
        if count == LISTED:
            scan.record()
            count = scan.count("arguments")
            if not count:
                scan.fail("a list of arguments is empty")
        return build, count

    def _model(self) -> NlFile:
        for var, (lower, upper) in zip(self.variables, self.ranges.get("b", ()), strict=True):
            var.lb, var.ub = lower, upper
        defaults = [f"c[{i}]" for i in range(self.m)] + [f"o[{i}]" for i in range(self.objectives)]
        names = _labels(self.path.with_suffix(".row"), defaults)

        def body(row: int) -> Any:
            return numeric.SumExpression([self.bodies[row], *self.linear.get(row, ())])

        constraints = [
            _labelled(
                Constraint(body=body(i), **({"rhs": lb} if lb == ub else {"lb": lb, "ub": ub})),
                names[i],
            )
            for i, (lb, ub) in enumerate(self.ranges.get("r", ()))
        ]
        objectives = [
            _labelled(Objective(body(row), sense=self.senses[row]), names[row])
            for row in range(self.m, self.m + self.objectives)
        ]
        model = kernel.block()
        model.variables = kernel.variable_list(self.variables)
        model.constraints = kernel.constraint_list(constraints)
        model.objectives = kernel.objective_list(objectives[:1])  # AMPL's default is the first
        for name, entries in self.suffixes.items():
            suffix = kernel.suffix(direction=kernel.suffix.EXPORT)
            for kind, k, value in entries:
                suffix[(self.variables, constraints, objectives)[kind][k]] = value
            setattr(model, name, suffix)
        vars(model)[COMPLEMENTARITIES] = [
            Complement(constraints[i], var.lb, var, var.ub, constraints[i].body)
            for i, var in ((i, self.variables[j]) for i, j in self.complements.items())
        ]
        return NlFile(model, self.variables, constraints, self.echo)


@dataclass
class _Call:
    function: Any

    def __call__(self, args: list[Any]) -> Any:
        return numeric.ExternalFunctionExpression(args, self.function)


def _labelled(component: Any, label: str) -> Any:
    component.label = label
    return component
