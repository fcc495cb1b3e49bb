"""Finds the convex and the concave terms, and their tangents, which hold in the whole box."""

from __future__ import annotations

import numpy as np

from ....graph.intervals import ROUNDING
from ....graph.propagation import WHOLE, Box, padded
from ....linalg.rows import NO_ROWS, Rows
from ....linalg.vectors import (
    Indices,
    Mask,
    Vector,
    accumulate,
    clipped,
    largest,
    largest_at,
    largest_finite,
    scatter,
)
from ....nlp.problem import Problem
from ....nlp.search.terms import Terms

VIOLATED = 1e-7  # A name that misses its term by this share of its size calls for a cut.
NEARBY = 0.1  # A term is sized where its arguments have moved by this share of their sizes.
INWARDS = 1e-3  # A tangent is tested at this share of the way to the centre of the box.
LONGEST_CHORD = 1e3  # A chord is only trusted over so many whole steps.
FARTHEST = 100.0  # Nothing is expected to move by more than so many times its size.
SPREAD = 9  # A curve gets tangents at so many points of its range, both ends included.


def named_terms(problem: Problem, factored: bool) -> tuple[Terms, Vector]:
    """Return the terms, and by name 1 if it is convex, -1 if it is concave, and else 0.

    A cut for each term of a sum is far stronger than one for the sum (Hijazi, Bonami and Ouorou,
    2014). So a row only stays whole if it is convex although its terms are not.
    """
    assert problem.structure
    sides = problem.sides()[: problem.own_rows]
    terms = problem.structure.terms(problem, np.zeros(len(sides), bool), factored)
    bends = terms.bends(box := Box(problem.lower, problem.upper))
    weights = terms.matrix[: len(sides), terms.names].tocoo()
    is_wrong = sides[weights.row] * weights.data * bends[weights.col] <= 0
    is_wrong &= terms.functions.nonlinear[weights.col]
    whole = (accumulate(weights.row, is_wrong, len(sides)) > 0) & (sides != 0)
    if whole.any() and problem.never_relaxed is None:
        whole &= problem.is_convex_on(padded(sides * whole, len(problem.row_lower), 0.0))[
            : len(sides)
        ]
        if whole.any():
            bends = (terms := problem.structure.terms(problem, whole, factored)).bends(box)
            weights = terms.matrix[np.flatnonzero(whole)][:, terms.names].tocoo()
            own = terms.functions.nonlinear[weights.col]
            # A guard may have changed the term.
            if problem.conditions and len(terms.guards.columns):
                own &= problem.conditions.by_row[whole][weights.row] < 0
            bends[weights.col[own]] = (sides[whole][weights.row] * np.sign(weights.data))[own]
    return terms, bends


def sizes_at(units: Vector, integers: Mask, terms: Terms, z: Vector, box: Box) -> Vector:
    """Return by column the size that it has near z.

    A variable that is nearly 0 there gets its guessed unit. A guess that is too large would put what
    matters below the tolerances of HiGHS, so it is cut down to what z and the rows bear out.
    """
    functions, names, n = terms.functions, terms.names, len(units)
    reach = np.maximum(np.abs(box.lower), np.abs(box.upper))
    sizes = np.nan_to_num(np.abs(z), posinf=0.0)
    rows, entries = terms.rows, terms.matrix[:, :n].tocoo()
    limits = largest_finite(rows.lower, rows.upper)
    given = largest_at(entries.row, entries.data * integers[entries.col], len(limits))
    given = np.maximum(limits, given)[entries.row] * (entries.row > 0)
    borne = 1 / largest_at(entries.col, np.where(given > 0, NEARBY * entries.data / given, 0.0), n)
    guesses = np.minimum(np.minimum(units, borne), max(1.0, largest(sizes[:n] * ~integers)))
    sizes[:n] = np.maximum(sizes[:n], np.minimum(guesses, reach[:n]))
    for _ in range(terms.depth):
        # A term may be 0 and flat at z, so its size is read from its values nearby.
        move = NEARBY * sizes * (1 + scatter(len(z)) / 2)
        for point in z + move, z - move:
            values = np.abs(functions.at(clipped(point, *box)).values)
            sizes[names] = np.maximum(sizes[names], np.nan_to_num(values, posinf=0.0))
    return np.where(sizes > 0, sizes, 1.0)


def _switches(rows: Rows, integers: Mask, box: Box) -> tuple[Indices, Vector]:
    """Return by column a binary that can hold it at 0, or else -1, and the binary's value that does so.

    That takes a row x <= U y or x <= U (1 - y). A term of such a column gets perspective cuts (Frangioni
    and Gentile, 2006).
    """
    found, values = np.full(len(integers), -1), np.zeros(len(integers))
    is_binary = integers & (box.lower == 0) & (box.upper == 1)
    pairs = rows.only(np.bincount(rows.owners, minlength=len(rows.lower)) == 2)
    for sign, limits in (1, pairs.upper), (-1, -pairs.lower):
        columns, slopes = pairs.columns.reshape(-1, 2).T, sign * pairs.slopes.reshape(-1, 2).T
        for (x, y), (a, b) in (columns, slopes), (columns[::-1], slopes[::-1]):
            is_switched = (a > 0) & (b != 0) & is_binary[y] & ~integers[x] & (box.lower[x] == 0)
            is_switched &= limits <= np.maximum(b, 0.0) * (1 + 2 * ROUNDING)
            found[x[is_switched]], values[x[is_switched]] = y[is_switched], b[is_switched] > 0
    return found, values


class Cuts:
    def __init__(
        self, terms: Terms, bends: Vector, integers: Mask, box: Box, conditional: Rows = NO_ROWS
    ) -> None:
        self._terms, self._bends, self._box, self._names = terms, bends, box, terms.names
        functions, count = terms.functions, len(bends)
        self._integers = padded(integers, len(box.lower), False)
        # A curve is a nonlinear function of a single column, which is its argument.
        rows, columns = functions.jacobian_rows, functions.jacobian_columns
        self._is_curve = (np.bincount(rows, minlength=count) == 1) & functions.nonlinear
        self._arguments = np.zeros(count, np.intp)
        self._arguments[rows] = columns
        # By curve, this is the binary that holds its argument at 0 if it has the value `off`, or else -1.
        switches, values = _switches(Rows.joined([terms.rows, conditional]), self._integers, box)
        self._switches, self._off = (
            np.where(self._is_curve, switches[self._arguments], -1),
            values[self._arguments],
        )
        self._at_zero = functions.at(np.zeros(len(box.lower))).values
        self._switches[~np.isfinite(self._at_zero)] = -1
        (self._switched,) = switched = np.nonzero(self._switches >= 0)
        # Each cut begins with its name.
        owners = np.concatenate([np.arange(count), rows, *switched])
        self._order = order = owners.argsort(kind="stable")
        self._pattern = (
            owners[order],
            np.concatenate([terms.names, columns, self._switches[switched]])[order],
        )

    def tangents(self, z: Vector, sizes: Vector | None = None, chosen: Mask | None = None) -> Rows:
        """Return the tangents at z of the convex and concave terms.

        With `sizes`, these are only the ones that the names in z violate. A curve of an integer gets
        its chord to the next integer instead, which is the strongest cut that holds at all of them.
        """
        functions, bends, names = self._terms.functions, self._bends, self._names
        rows, columns = functions.jacobian_rows, functions.jacobian_columns
        given, z, own = z, z.copy(), self._switched
        # With a switch that is partly on, the best tangent is at x/y.
        on = np.abs(given[self._switches[own]] - self._off[own])
        z[self._arguments[own]] = given[self._arguments[own]] / np.where(on > WHOLE, on, 1.0)
        z = clipped(z, *self._box)
        at_z, (lower, upper) = functions.at(z), self._box
        values, slopes = at_z.values, at_z.strict_jacobian()
        errors = self._terms.errors_at(z, values)
        kept = (bends != 0) & self._are_tangents(z, values, slopes)
        is_stepped = self._is_curve & (self._integers & (lower < upper))[self._arguments]
        if is_stepped.any():
            below = np.where(self._integers, clipped(np.floor(z), lower, upper - 1), z)
            first, second = (functions.at(below + k * self._integers).values for k in (0, 1))
            # The rounding of a chord's slope grows along it, until the term has reached 0 or a bound.
            sizes_there, rises = np.abs(first) + np.abs(second), second - first
            reach = np.fmin((upper - lower)[self._arguments], sizes_there / np.abs(rises))
            is_stepped &= np.isfinite(rises) & ~(reach > LONGEST_CHORD)
            values = np.where(is_stepped, first + rises * (z - below)[self._arguments], values)
            slopes = np.where(is_stepped[rows], rises[rows], slopes)
            kept |= is_stepped & (bends != 0)
        parts, count = slopes * z[columns], len(values)
        # Far from 0 the terms of an offset cancel, and their rounding must not cut a point off.
        rounding = ROUNDING * (np.abs(values) + accumulate(rows, np.abs(parts), count))
        offsets = values - accumulate(rows, parts, count) - bends * (rounding + errors)
        kept &= np.isfinite(offsets) & (True if chosen is None else chosen)
        # Switched off, the term has its value at 0, so the cut need only fall to the tangent when it is on.
        own, limits = self._switched, bends * offsets
        at_zero = bends[own] * self._at_zero[own] - (rounding + errors)[own]
        falls = np.maximum(at_zero - limits[own], 0.0)
        limits[own] += falls * (1 - self._off[own])
        falls *= 1 - 2 * self._off[own]
        entries = np.concatenate([bends, -bends[rows] * slopes, falls])[self._order]
        cuts = Rows(*self._pattern, entries, limits, np.full(count, np.inf))
        if sizes is not None:
            kept &= limits - cuts.at(given) > VIOLATED * sizes[names]
        return cuts.only(kept)

    def _are_tangents(self, z: Vector, values: Vector, slopes: Vector) -> Mask:
        """Return by name whether the plane holds a little further into the box.

        On the edge of its domain a term may have slopes that are no tangent's, as √(xy) has at 0.
        """
        functions, count = self._terms.functions, len(values)
        move = INWARDS * (np.mean(self._box.near(z), axis=0) - z)
        parts = slopes * move[functions.jacobian_columns]
        there = functions.at(z + move)
        excess = there.values - values - accumulate(functions.jacobian_rows, parts, count)
        return ~(self._bends * excess < -VIOLATED * there.terms())

    def spread(self, z: Vector, sizes: Vector) -> list[Rows]:
        """Return tangents from all over the range of each curve, as far as that is near z."""
        reach = FARTHEST * np.maximum(sizes, np.abs(z))
        box = Box(*(clipped(side, z - reach, z + reach) for side in self._box.near(z)))
        points = np.linspace(box.lower, box.upper, SPREAD)
        return [self.tangents(point, chosen=self._is_curve) for point in points]
