"""Linear rows that tie each name to its term: tangents, chords, and McCormick's envelopes."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...linalg.highs import Rows
from ...linalg.vectors import (
    Indices,
    Mask,
    Matrix,
    Vector,
    accumulate,
    clipped,
    largest,
    largest_at,
    scatter,
)
from ...nlp.problem import Problem
from ...nlp.propagation import Box, padded
from ...nlp.terms import Terms
from .conditioning import ROUNDING

VIOLATED = 1e-7  # A name that misses its term by this share of its size calls for a cut.
NEARBY = 0.1  # A term is sized where its arguments have moved by this share of their sizes.
INWARDS = 1e-3  # A tangent is tested at this share of the way to the centre of the box.
LONGEST_CHORD = 1e3  # A chord is only trusted over so many whole steps.
FARTHEST = 100.0  # Nothing is expected to move by more than so many times its size.
SAMPLES = 9  # A curve is sampled at so many points of its range, both ends included.


def named_terms(problem: Problem, factored: bool) -> tuple[Terms, Vector]:
    """Return the terms, and by name 1 if it is convex, -1 if it is concave, and else 0.

    A cut for each term of a sum is far stronger than one for the sum (Hijazi, Bonami and Ouorou,
    2014). So a row only stays whole if it is convex although its terms are not.
    """
    assert problem.terms
    sides = problem.sides()[: problem.own_rows]
    terms = problem.terms(np.zeros(len(sides), bool), factored)
    bends = bends_of(problem, terms)
    weights = terms.matrix[: len(sides), terms.names].tocoo()
    is_wrong = sides[weights.row] * weights.data * bends[weights.col] <= 0
    is_wrong &= terms.functions.nonlinear[weights.col] | (terms.first[weights.col] < 0) & factored
    whole = (accumulate(weights.row, is_wrong, len(sides)) > 0) & (sides != 0)
    if whole.any() and problem.never_relaxed is None:
        whole &= problem.is_convex_on(padded(sides * whole, len(problem.row_lower), 0.0))[
            : len(sides)
        ]
        if whole.any():
            bends = bends_of(problem, terms := problem.terms(whole, factored))
            weights = terms.matrix[np.flatnonzero(whole)][:, terms.names].tocoo()
            bends[weights.col] = sides[whole][weights.row]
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
    limits = np.abs(np.nan_to_num([rows.lower, rows.upper], posinf=0.0, neginf=0.0)).max(axis=0)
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


def bends_of(problem: Problem, terms: Terms, box: Box | None = None) -> Vector:
    count, size = len(terms.first), terms.matrix.shape[1]
    box = box or Box(padded(problem.lower, size, -np.inf), padded(problem.upper, size, np.inf))
    is_convex = terms.convexity(*box)
    return 1.0 * is_convex(np.ones(count)) - is_convex(-np.ones(count))


class Cuts:
    def __init__(self, terms: Terms, bends: Vector, integers: Mask, box: Box) -> None:
        self._terms, self._bends, self._box, self._names = terms, bends, box, terms.names
        functions, count = terms.functions, len(bends)
        self._integers = padded(integers, len(box.lower), False)
        # A curve is a nonlinear function of a single column, which is its argument.
        rows, columns = functions.jacobian_rows, functions.jacobian_columns
        self._is_curve = (np.bincount(rows, minlength=count) == 1) & functions.nonlinear
        self._arguments = np.zeros(count, np.intp)
        self._arguments[rows] = columns

    def tangents(self, z: Vector, sizes: Vector | None = None, chosen: Mask | None = None) -> Rows:
        """Return the tangents at z of the convex and concave terms.

        With `sizes`, these are only the ones that the names in z violate. A curve of an integer gets
        its chord to the next integer instead, which is the strongest cut that holds at all of them.
        """
        functions, bends, names = self._terms.functions, self._bends, self._names
        rows, columns = functions.jacobian_rows, functions.jacobian_columns
        given, z = z[names], clipped(z, *self._box)
        at_z, (lower, upper) = functions.at(z), self._box
        values, slopes = at_z.values, at_z.strict_jacobian()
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
        offsets = values - accumulate(rows, parts, count) - bends * rounding
        kept &= np.isfinite(offsets) & (True if chosen is None else chosen)
        if sizes is not None:
            kept &= bends * (values - given) > VIOLATED * sizes[names]
        places = np.concatenate([np.arange(len(names)), rows]), np.concatenate([names, columns])
        entries = np.concatenate([bends, -bends[rows] * slopes])
        matrix = sp.csr_array((np.nan_to_num(entries), places), (len(names), len(z)))
        return Rows.at_least(matrix, bends * offsets).only(kept)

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
        return [self.tangents(point, chosen=self._is_curve) for point in _samples(box)]

    def _sampled(self, z: Vector) -> tuple[Indices, Matrix, Matrix]:
        """Return the curves with a finite range, and their arguments and values at the samples."""
        is_finite = np.isfinite(self._box.upper - self._box.lower)[self._arguments]
        curves, points = np.flatnonzero(self._is_curve & is_finite), _samples(self._box.near(z))
        values = np.array([self._terms.functions.at(point).values[curves] for point in points])
        return curves, np.array(points)[:, self._arguments[curves]], values

    def with_ranges(self, z: Vector) -> Box:
        """Return the box with each curve confined to the range that its samples suggest."""
        curves, _, values = self._sampled(z)
        (low, high), names = _range_of(values), self._names[curves]
        lower, upper = self._box.lower.copy(), self._box.upper.copy()
        lower[names], upper[names] = np.fmax(lower[names], low), np.fmin(upper[names], high)
        return Box(lower, upper)

    def bands(self, z: Vector) -> Rows:
        """Return for each curve a band along its secant that holds all samples. It proves nothing.

        For a convex curve the band's upper edge is the secant itself, and tangents are the lower.
        """
        curves, points, values = self._sampled(z)
        width, bends = points[-1] - points[0], self._bends[curves]
        slopes = np.where(width > 0, (values[-1] - values[0]) / width, 0.0)
        offsets = values - slopes * points
        lower, upper = _range_of(offsets)
        lower = np.where(bends, np.where(bends > 0, -np.inf, offsets[0]), lower)
        upper = np.where(bends, np.where(bends < 0, np.inf, offsets[0]), upper)
        columns = [self._names[curves], self._arguments[curves]]
        rows = Rows(self._matrix(columns, [np.ones(len(curves)), -slopes]), lower, upper)
        return rows.only(np.isfinite(offsets).all(axis=0))

    def envelopes(self) -> list[Rows]:
        """Return McCormick's rows for w = a b. They are exact where a or b is on a bound."""
        terms, found = self._terms, []
        w, a, b = (part[terms.second >= 0] for part in (self._names, terms.first, terms.second))
        for at_a, side_a in zip(self._box, (1, -1), strict=True):
            for at_b, side_b in zip(self._box, (1, -1), strict=True):
                # This is the row sign (a - at_a)(b - at_b) >= 0.
                sign, corner = side_a * side_b, at_a[a] * at_b[b]
                slopes = [np.full(len(w), sign), -sign * at_b[b], -sign * at_a[a]]
                rows = Rows.at_least(self._matrix([w, a, b], slopes), -sign * corner)
                found.append(rows.only(np.isfinite(corner)))
        return found

    def _matrix(self, columns: list[Indices], slopes: list[Vector]) -> sp.csr_array:
        """Return the matrix whose row i has the entries `slopes[k][i]` in `columns[k][i]`."""
        count = len(columns[0])
        places = np.tile(np.arange(count), len(columns)), np.concatenate(columns)
        return sp.csr_array(
            (np.nan_to_num(np.concatenate(slopes)), places), (count, len(self._box.lower))
        )


def _samples(box: Box) -> list[Vector]:
    return [box.lower + share * (box.upper - box.lower) for share in np.linspace(0, 1, SAMPLES)]


def _range_of(samples: Matrix) -> tuple[Vector, Vector]:
    """Return the range of each column. One that turns may pass its samples by its second difference."""
    steps = np.diff(samples, axis=0)
    is_monotonic = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
    margin = np.where(is_monotonic, 0.0, np.abs(np.diff(steps, axis=0)).max(axis=0))
    return samples.min(axis=0) - margin, samples.max(axis=0) + margin
