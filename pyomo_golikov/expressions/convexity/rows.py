"""Which rows of a problem are convex, or concave, within its bounds."""

from __future__ import annotations

import functools

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from ...linalg.saddle import DENSE_SIZE
from ...linalg.vectors import (
    Indices,
    Mask,
    Matrix,
    Vector,
    accumulate,
    is_finite,
    scatter,
)
from ..derivatives.functions import TapeFunctions
from .table import CONCAVE, CONVEX, DEGREE, by_signs, facts_of

SEMIDEFINITE = 1e-12  # what rounding may take from an eigenvalue, where the diagonal is 1
MOST_FAILURES = 5  # quadratic forms that are indefinite, after which no more are factored
MOST_ENTRIES, ENTRIES_OF_A_CALL = 5e6, 5e3  # of the Hessian, over all the forms that are tested


class Convexity:
    """Says which rows are convex within these bounds, for the data that the functions hold."""

    def __init__(self, functions: TapeFunctions, lower: Vector, upper: Vector) -> None:
        self._functions, self._slots = functions, functions.program.slots
        self._lower, self._upper = lower, upper

    def _facts(self, only_signs: bool) -> Matrix:
        program, free = self._functions.program, self._functions.free_slots
        low, high = self._slots.copy(), self._slots.copy()
        low[free], high[free] = self._lower[: len(free)], self._upper[: len(free)]
        if only_signs:
            given = np.concatenate([program.variable_slots, program.data_slots])
            low[given], high[given] = by_signs(low[given], high[given])
        return facts_of(program, np.fmax(low, -np.inf), np.fmin(high, np.inf), free)

    @functools.cached_property
    def _table(self) -> Matrix:
        return self._facts(only_signs=False)

    def __call__(self, sides: Vector) -> Mask:
        """Return by row whether it is known to be convex where `sides` is 1, and concave where it is -1."""
        functions, program = self._functions, self._functions.program
        known = (sides == 0) | ~functions.nonlinear
        known[program.outputs :] = True  # those of long sums are no part of the model
        if known.all():
            return known
        # A re-solve seldom changes a sign, and what the signs alone have shown stays true.
        fixed = program.variable_slots[~functions.varying[program.variable_slots]]
        given = self._slots[program.data_slots], self._lower, self._upper, self._slots[fixed]
        key = np.sign(np.concatenate(given)).tobytes()
        if functions.by_signs and functions.by_signs[0] == key:
            if functions.by_signs[1] is None:
                functions.by_signs = key, self._facts(only_signs=True)[: program.outputs]
            if (found := known | self._flags(functions.by_signs[1], sides)).all():
                return found
        else:
            functions.by_signs = key, None
        known |= self._flags(self._table, sides)
        return known if known.all() else known | self._by_forms(sides, ~known)

    def _flags(self, table: Matrix, sides: Vector) -> Mask:
        found, count = np.zeros(len(sides), bool), self._functions.program.outputs
        found[:count] = np.where(sides[:count] > 0, table[:count, CONVEX], table[:count, CONCAVE])
        return found

    def _by_forms(self, sides: Vector, open_rows: Mask) -> Mask:
        """Rows that are a semidefinite quadratic form, plus terms that bend the same way."""
        functions, table, program = self._functions, self._table, self._functions.program
        top, found = program.levels[-1], np.zeros(len(sides), bool)
        parts, turns = table[top.sources], sides[top.targets] * top.weights
        is_higher = (parts[:, DEGREE] > 2) & (turns != 0)
        is_right = np.where(turns > 0, parts[:, CONVEX], parts[:, CONCAVE]) > 0
        is_term = program.level_of[np.minimum(top.sources, len(program.level_of) - 1)] < 0
        is_term |= top.sources >= len(program.level_of)
        open_rows[top.targets[is_higher & ~(is_right & is_term)]] = False
        if not open_rows.any():
            return found
        # The forms have the same Hessian everywhere, but (1 - x)**n with n = 1 has none at x = 1.
        at_x, left_out = functions.at(2 + scatter(len(self._lower))), self._higher_terms()
        if not at_x.has_derivatives(left_out):
            return found
        cost, failures = len(functions.hessian_rows) + ENTRIES_OF_A_CALL, 0
        for row in np.flatnonzero(open_rows)[: max(1, int(MOST_ENTRIES / cost))]:
            entries = at_x.hessian(sides * (np.arange(len(sides)) == row), left_out)
            found[row] = is_semidefinite(functions.hessian_rows, functions.hessian_columns, entries)
            if (failures := failures + (not found[row])) == MOST_FAILURES:
                break
        return found

    def _higher_terms(self) -> Indices:
        """Where the derivatives lie of the terms that are not quadratic."""
        places = [np.zeros(0, np.intp)]
        for terms in self._functions.program.terms:
            higher = self._table[terms.slot : terms.slot + len(terms.rows), DEGREE] > 2
            first = terms.offset + terms.by_instance * np.flatnonzero(higher)
            places.append((first[:, None] + terms.by_entry * np.arange(terms.entries)).ravel())
        return np.concatenate(places)


def is_semidefinite(rows: Indices, columns: Indices, entries: Vector) -> bool:
    """Of a symmetric matrix that is given by its lower triangle."""
    if not is_finite(entries):
        return False
    rows, columns, entries = (part[entries != 0] for part in (rows, columns, entries))
    used, places = np.unique(np.concatenate([rows, columns]), return_inverse=True)
    (rows, columns), n = places.reshape(2, -1), len(used)
    diagonal = accumulate(rows, entries * (rows == columns), n)
    if not (diagonal > 0).all():
        return False
    sizes = np.abs(entries) * (rows != columns)
    if (accumulate(rows, sizes, n) + accumulate(columns, sizes, n) <= diagonal).all():
        return True
    roots = np.sqrt(diagonal)
    scaled = entries / roots[rows] / roots[columns] + SEMIDEFINITE * (rows == columns)
    if n <= DENSE_SIZE:
        table = np.zeros((n, n))
        table[rows, columns] = scaled
        return not lapack.dpotrf(table, lower=1)[1]
    try:
        upper = sp.csc_matrix((scaled, (columns, rows)), (n, n))
        return bool((qdldl.Solver(upper, upper=True).factors()[1] > 0).all())
    except (ValueError, RuntimeError):  # a pivot of 0
        return False
