"""Gives each nonlinear term of a model a name, for the linear masters of the integer search."""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.expr import exp, log
from pyomo.core.expr.numeric_expr import ProductExpression, SumExpression

from ..expressions.convexity.rows import Convexity
from ..expressions.derivatives.functions import TapeFunctions
from ..expressions.terms.nodes import (
    DIVISION,
    FUNCTION,
    NAMED,
    POWER,
    PRODUCT,
    SUM,
    kind_of,
)
from ..expressions.walk.brackets import is_bracket
from ..expressions.walk.walk import Walk
from ..expressions.walk.writer import Weighted
from ..linalg.vectors import Mask, Vector
from ..nlp.terms import NO_COLUMN, Terms
from .data import is_constant, loaded_program, number
from .forms import ONE, Form, split
from .lifting import HelperVar

# A product of two sums is multiplied out if that gives at most so many products of two columns.
MOST_PRODUCTS = 16
HUGE = 1e7  # With a smaller factor, multiplying a bracket out loses nothing that HiGHS could see.
DEEPEST = 100  # Factors that are nested more deeply are not looked into, to spare the stack.


def terms_of(
    rows: Sequence[Weighted],
    variables: Sequence[Any],
    limits: tuple[Vector, Vector],
    kept_whole: Mask,
    factored: bool,
) -> Terms:
    """Name the terms of these rows, for the present Params and fixed Vars.

    If they are `factored`, each name is a product of two columns, a function of one, or unknown.
    Otherwise each is a term as it was written. A row that is `kept_whole` has a single term.
    """
    namer = _Namer(variables, factored)
    forms = [namer.row(parts, whole) for parts, whole in zip(rows, kept_whole, strict=False)]
    forms += namer.definitions
    if not namer.nodes:  # A linear model gets an idle name, so that it needs no case of its own.
        namer.name(0.0)
    entries = [(i, j, a) for i, form in enumerate(forms) for j, a in form.items() if j != ONE and a]
    places, columns, weights = np.array(entries).reshape(-1, 3).T
    shape = len(forms), len(namer.variables)
    zeros = np.zeros(len(namer.definitions))
    first, second = np.array(namer.operands, np.intp).reshape(-1, 2).T
    functions = namer.functions()
    return Terms(
        sp.csr_array((weights, (places.astype(np.intp), columns.astype(np.intp))), shape),
        np.array([form.get(ONE, 0.0) for form in forms]),
        np.concatenate([limits[0][: len(rows)], zeros]),
        np.concatenate([limits[1][: len(rows)], zeros]),
        functions,
        functools.partial(Convexity, functions),
        first,
        second,
        max(namer.depths),
        np.array(namer.whole, np.intp),
    )


class _Namer:
    def __init__(self, variables: Sequence[Any], factored: bool) -> None:
        self.variables, self.depths = list(variables), [0] * len(variables)  # They go by column.
        self.nodes: list[Any] = []  # This list and the next go by name.
        self.operands: list[tuple[int, int]] = []
        self.definitions: list[Form] = []
        self.whole: list[int] = []  # These columns name sums of integers.
        self._factored, self._column = factored, {id(var): k for k, var in enumerate(variables)}
        self._forms: dict[int, Form] = {}  # They go by the id of a node.
        self._named: dict[Any, int] = {}  # The columns go by what they stand for.

    def row(self, parts: Weighted, is_kept_whole: bool) -> Form:
        if not is_kept_whole:
            return self._form(parts, 0)
        form, nonlinear = split(parts, self._column)
        total = SumExpression([ProductExpression(part) for part in nonlinear])
        return {**form, self.name(total): 1.0}

    def functions(self) -> TapeFunctions:
        """Return the names as functions of all columns."""
        walk = Walk([[(1.0, node)] for node in self.nodes], str)
        program_slots = dict(zip(map(id, walk.variables), walk.tape.variable_slots, strict=True))
        slots = [program_slots.get(id(var)) or walk.tape.new_slot() for var in self.variables]
        return TapeFunctions(loaded_program(walk), np.array(slots, np.intp))

    def _form(self, parts: Weighted, depth: int) -> Form:
        """Return a sum as a linear form in the columns and the names."""
        form, nonlinear = split(parts, self._column, None if self._factored else self._bracket)
        for weight, node in nonlinear:
            if not self._factored and (bracket := self._bracket(weight, node)):
                self.whole.append(column := self._sum(bracket[1]))
                form[column] += weight * bracket[0]
                continue
            if id(node) not in self._forms:
                self._forms[id(node)] = self._term(node, kind_of(node), depth + 1)
            for column, own in self._forms[id(node)].items():
                form[column] += weight * own
        return form

    def _bracket(self, weight: float, node: Any) -> tuple[float, Form] | None:
        """Return a bracket of integers with a huge factor, as a unit times a whole form.

        It gets a name, since the M of M*(1 - y) would otherwise wipe out the constant of its row.
        """
        if kind_of(node) is not SUM or not is_bracket(weight, node.args):
            return None
        form = split([(1.0, node)], self._column)[0]
        unit = max((abs(a) for j, a in form.items() if j != ONE), default=0.0)
        if abs(weight * unit) < HUGE:
            return None
        form = {j: a / unit for j, a in form.items()}
        is_whole = all(
            a.is_integer() and (j == ONE or self.variables[j].is_integer()) for j, a in form.items()
        )
        return (unit, form) if is_whole else None

    def _term(self, node: Any, kind: str, depth: int) -> Form:
        def of(arg: Any) -> Form:
            return self._form([(1.0, arg)], depth)

        if depth > DEEPEST:
            return {self.name(0.0 if self._factored else node): 1.0}
        if kind is SUM or kind is NAMED:
            return of(node)
        if not self._factored:
            return {self.name(node): 1.0}
        if kind is PRODUCT:
            return self._product(*map(of, node.args))
        if kind is DIVISION:
            return self._product(of(node.args[0]), self._power(of(node.args[1]), -1.0))
        if kind is POWER and is_constant(node.args[1]):
            return self._power(of(node.args[0]), number(node.args[1]))
        if kind is POWER:
            logarithm = self._curve("log", log, of(node.args[0]))
            return self._curve("exp", exp, self._product(of(node.args[1]), logarithm))
        if kind is FUNCTION:
            same = node.create_node_with_local_data
            return self._curve(node.getname(), lambda arg: same((arg,)), of(node.args[0]))
        return {self.name(0.0): 1.0}  # Nothing is known of it, and it is never evaluated.

    def _product(self, left: Form, right: Form) -> Form:
        if len(left) * len(right) > MOST_PRODUCTS and min(len(left), len(right)) > 1:
            left, right = ({self._sum(side): 1.0} for side in (left, right))
        form: Form = collections.defaultdict(float)
        for (i, a), (j, b) in itertools.product(left.items(), right.items()):
            if ONE in (i, j):
                form[max(i, j)] += a * b
            elif i == j:
                form[next(iter(self._power({i: 1.0}, 2.0)))] += a * b
            else:
                if (key := (min(i, j), max(i, j))) not in self._named:
                    self._named[key] = self.name(self.variables[i] * self.variables[j], key)
                form[self._named[key]] += a * b
        return form

    def _power(self, base: Form, exponent: float) -> Form:
        return self._curve(exponent, lambda arg: arg**exponent, base)

    def _curve(self, label: Any, function: Any, argument: Form) -> Form:
        """Return a function of one column, which is a name if the argument has several."""
        columns = [column for column, weight in argument.items() if column != ONE and weight]
        if not columns:
            return {ONE: number(function(self._constant(argument.get(ONE, 0.0))))}
        if len(columns) > 1:
            argument = {(columns := [self._sum(argument)])[0]: 1.0}
        slope, shift = argument[columns[0]], argument.get(ONE, 0.0)
        if (key := (label, columns[0], slope, shift)) not in self._named:
            node = function(slope * self.variables[columns[0]] + shift)
            self._named[key] = self.name(node, (columns[0], NO_COLUMN))
        return {self._named[key]: 1.0}

    @staticmethod
    def _constant(value: float) -> Any:
        """Return a value as a Var, so that a function of it is NaN where it would raise."""
        var = HelperVar(None)
        var.set_value(value, True)
        return var

    def _sum(self, form: Form) -> int:
        if (key := frozenset(form.items())) not in self._named:
            parts = [a if j == ONE else a * self.variables[j] for j, a in form.items()]
            self._named[key] = column = self.name(SumExpression(parts))
            self.depths[column] += max(self.depths[j] for j in form if j != ONE)
            self.definitions.append({**form, column: -1.0})
        return self._named[key]

    def name(self, node: Any, operands: tuple[int, int] = (NO_COLUMN, NO_COLUMN)) -> int:
        self.nodes.append(node)
        self.operands.append(operands)
        self.depths.append(1 + max((self.depths[k] for k in operands if k >= 0), default=0))
        self.variables.append(HelperVar(None))
        return len(self.variables) - 1
