"""The chain rule: from the terms' own derivatives to a sparse Jacobian and Hessian.

Gradients go forward through the levels, as one vector G that holds the sparse gradient of every
slot. Weights go backward, and give each term's second derivatives their multiplier. All patterns
and scatter indices are computed once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...linalg.vectors import (
    Indices,
    Vector,
    accumulate,
    add_product,
    distinct,
    is_finite,
    runs,
)
from .program import Program, group_by

# A second derivative between two gradients of lengths a and b makes a*b products. Wide ones are
# left to a matrix product if together they would need more indices than this.
WIDE_ENTRY = 100
INDEXED_PRODUCTS = 200_000
LARGEST_BLOCK = 40_000_000  # entries of one dense block; that many take about 4 GB
# A sum of so many variables is split off if its blocks have this many times its own entries, or if
# its copies in the rows that use it would have so many entries.
LONG_SUM, FILL, MANY_COPIES = 200, 4, 1_000_000
DENSE_SHARE = 0.1  # of nonzeros, from which the dense matrix product is the faster one


class TooDense(Exception):
    """Its arguments are the slot of a row, and the size of the dense block that it would need."""


def _zero_beats_nan(products: Vector) -> Vector:
    """Read 0 * inf and 0 * NaN as 0. They come from untaken branches and vanishing factors."""
    products[np.isnan(products)] = 0.0
    return products


Add = Callable[[Vector, Indices, Indices, Vector, Vector], Vector]  # `add_product`, or one of these


def _add_leniently(out: Vector, rows: Indices, columns: Indices, a: Vector, x: Vector) -> Vector:
    np.add.at(out, rows, _zero_beats_nan(a * x[columns]))
    return out


def _add_strictly(out: Vector, rows: Indices, columns: Indices, a: Vector, x: Vector) -> Vector:
    np.add.at(out, rows, np.where(a == 0, 0.0, a * x[columns]))
    return out


@dataclass
class _Entries:
    """Derivatives of terms: of `rows`, with respect to the slots `first` (and `second`)."""

    places: Indices  # in the program's buffer
    weights: Vector
    rows: Indices
    first: Indices
    second: Indices

    def __getitem__(self, part: object) -> _Entries:
        return _Entries(*(array[part] for array in vars(self).values()))


def _entries(program: Program) -> tuple[_Entries, _Entries]:
    """Return all first and all second derivatives. For a second one in a single leaf, `second` is -1."""
    # A line for each derivative of each shape. Its instances follow each other in all these arrays.
    lines: tuple[list[tuple[int, ...]], ...] = [], []
    term = leaf = 0
    for terms in program.terms:
        kernel, count = terms.kernel, len(terms.rows)
        place = terms.offset
        for order, pairs in enumerate(([(k, k) for k in kernel.gradient], kernel.hessian)):
            for a, b in pairs:
                at = leaf + a * count, leaf + b * count
                lines[order].append((count, place, terms.by_instance, term, *at))
                place += terms.by_entry
        term, leaf = term + count, leaf + terms.leaves.size
    none = np.zeros(0, np.intp)
    rows = np.concatenate([none, *(terms.rows for terms in program.terms)])
    weights = np.concatenate([np.zeros(0), *(terms.weights for terms in program.terms)])
    leaves = np.concatenate([none, *(terms.leaves.ravel() for terms in program.terms)])

    def of_instances(own: list[tuple[int, ...]]) -> _Entries:
        table = np.array(own, np.intp).reshape(-1, 6).T
        counts = table[0]
        instance = runs(np.zeros_like(counts), counts)[1]
        places, strides, terms, a, b = table[1:].repeat(counts, axis=1)
        terms += instance
        second = np.where(a == b, -1, leaves[b + instance])
        return _Entries(
            places + strides * instance, weights[terms], rows[terms], leaves[a + instance], second
        )

    first, sources = of_instances(lines[0]), program.linear_sources
    linear = 0 * sources, program.linear_weights, program.linear_rows, sources, sources
    both = zip(linear, vars(first).values(), strict=True)
    joined: list[Any] = [np.concatenate(pair) for pair in both]
    return _Entries(*joined), of_instances(lines[1])


class ChainRule:
    """All that depends on which slots of a program are free, and on none of its values."""

    def __init__(self, program: Program, free_slots: Indices, split_sums: bool) -> None:
        first, second = _entries(program)
        self.gradients = gradients = Gradients(program, free_slots, first, second, split_sums)
        self.varying = gradients.count > 0  # by slot
        self.hessian = Hessian(program, gradients, second)
        self.jacobian, sums = gradients.pattern(), gradients.long_sums
        curved = gradients.reaching(np.concatenate([self.hessian.curved_rows, sums])) > 0
        self.nonlinear = np.concatenate([curved[: program.outputs], curved[sums]])


class Gradients:
    """G: entry j < n is the gradient of variable j, 1. The rows follow, level by level.

    A long sum S would give dense blocks. With `split_sums`, its users see a new column t in its
    place, and a new row says that dS = |grad S| dt. Only the derivatives know of them: the value of
    t is never read, and that of the row is 0. So Newton's step in x is that of the model as written.
    """

    def __init__(
        self,
        program: Program,
        free_slots: Indices,
        entries: _Entries,
        second: _Entries,
        split_sums: bool,
    ) -> None:
        self.n = self._free = n = len(free_slots)
        self.start = np.zeros(len(program.slots), np.intp)  # of each slot's gradient in G
        self.count = np.zeros(len(program.slots), np.intp)
        self.start[free_slots], self.count[free_slots] = np.arange(n), 1
        self.columns = np.arange(n)
        self.size = n
        self._forward: list[tuple[Indices, Indices, Vector, Indices]] = []
        self._backward: list[_Entries] = []
        self._width = max(1, n + split_sums * (len(program.slots) - n))  # more than any column
        self._outputs, self.long_sums = program.outputs, np.zeros(0, np.intp)
        # By level: each entry's sum, its place, and the units.
        self._sums: dict[int, tuple[Indices, Indices, slice]] = {}
        for level, part in enumerate(group_by(program.level_of[entries.rows], program.depth)):
            self._add_level(entries[part], program.levels[level].rows, program)
            if split_sums and level < program.depth - 1 and len(self.rows) >= LONG_SUM:
                self._split(level, self._long_among(program.levels[level].rows, entries, second))
        self._backward.reverse()

    def _long_among(self, rows: Indices, entries: _Entries, second: _Entries) -> Indices:
        rows = rows[self.count[rows] >= LONG_SUM]
        if not len(rows):
            return rows
        count = self.count[rows].astype(float)
        copies = np.bincount(entries.first, minlength=len(self.count))[rows] * count
        curved = np.isin(rows, np.concatenate([second.first, second.second]))
        blocks = min(self.n**2, count[curved] @ count[curved])
        return rows[(curved & (blocks > FILL * count[curved].sum())) | (copies > MANY_COPIES)]

    def _split(self, level: int, sums: Indices) -> None:
        if not len(sums):
            return
        units, numbers = slice(self.size, self.size + len(sums)), np.arange(len(sums))
        self._sums[level] = *runs(self.start[sums], self.count[sums]), units
        self.columns = np.concatenate([self.columns[: self.size], self.n + numbers])
        self.start[sums], self.count[sums] = self.size + numbers, 1
        self.long_sums = np.concatenate([self.long_sums, sums])
        self.size, self.n = units.stop, self.n + len(sums)

    def pattern(self) -> tuple[Indices, Indices]:
        """Return the rows and columns of `jacobian`."""
        rows, columns, first = [self.rows], [self.columns[self.last]], self._outputs
        for owner, places, units in self._sums.values():
            count = units.stop - units.start
            rows += [first + owner, first + np.arange(count)]
            columns += [self.columns[places], self.columns[units]]
            first += count
        return np.concatenate(rows), np.concatenate(columns)

    def jacobian(self, values: Vector) -> Vector:
        if not self._sums:
            return values[self.last]
        parts = [values[self.last]]
        for owner, places, units in self._sums.values():
            parts += [values[places] / values[units][owner], np.full(len(values[units]), -1.0)]
        return np.concatenate(parts)

    def _add_level(self, entries: _Entries, rows: Indices, program: Program) -> None:
        counts = self.count[entries.first]
        if counts.sum() > LARGEST_BLOCK + len(counts):
            raise TooDense(int(entries.rows[counts.argmax()]), int(counts.sum()))
        owner, sources = runs(self.start[entries.first], counts)
        keys = entries.rows[owner] * self._width + self.columns[sources]
        keys, targets = distinct(keys)
        self.rows, columns = np.divmod(keys, self._width)
        self.last = slice(self.size, self.size + len(keys))  # in the end, the Jacobian
        if self.last.stop > len(self.columns):
            self.columns = np.resize(self.columns, 2 * self.last.stop)
        self.columns[self.last] = columns
        starts = self.rows.searchsorted(rows)
        self.start[rows] = self.size + starts
        self.count[rows] = self.rows.searchsorted(rows, "right") - starts
        self.size = self.last.stop
        places, weights = entries.places[owner], entries.weights[owner]
        self._forward.append((self.last.start + targets, places, weights, sources))
        if len(self._forward) > 1:  # the first level only uses leaves
            self._backward.append(entries[(program.level_of[entries.first] >= 0) & (counts > 0)])

    def evaluate(self, buffer: Vector, strict: bool) -> Vector:
        """Return G. If `strict`, an undefined product stays NaN unless a factor of it is exactly 0."""
        values = self._evaluate(buffer, add_product)
        if is_finite(values):
            return values
        return self._evaluate(buffer, _add_strictly if strict else _add_leniently)

    def _evaluate(self, buffer: Vector, add: Add) -> Vector:
        values = np.zeros(self.size)
        values[: self._free] = 1.0
        for level, (targets, places, weights, sources) in enumerate(self._forward):
            if level or add is not add_product:
                add(values, targets, sources, buffer[places] * weights, values)
            else:  # the gradient of a leaf is 1
                add(values, targets, places, weights, buffer)
            if level in self._sums:
                owner, places, units = self._sums[level]
                norms = np.sqrt(accumulate(owner, values[places] ** 2, units.stop - units.start))
                values[units] = np.where((norms > 0) & (norms < np.inf), norms, 1.0)
        return values

    def adjoints(self, buffer: Vector, weights: Vector, add: Add) -> Vector:
        """Return by slot the derivative of the weighted sum of the outputs with respect to each row."""
        if not self._backward:
            return weights
        adjoint = np.zeros(len(self.count))
        adjoint[: len(weights)] = weights
        for inner in self._backward:
            add(adjoint, inner.first, inner.rows, buffer[inner.places] * inner.weights, adjoint)
        return adjoint

    def reaching(self, marked: Indices) -> Vector:
        """Return by slot a 1 for the `marked` rows and for every row that depends on one."""
        reached = np.zeros(len(self.count))
        reached[marked] = 1.0
        for inner in reversed(self._backward):
            reached[inner.rows[reached[inner.first] > 0]] = 1.0
        return reached


class Hessian:
    """The lower triangle of the sum over terms of adjoint * G_a' h_ab G_b."""

    def __init__(self, program: Program, gradients: Gradients, entries: _Entries) -> None:
        self._gradients, n, count = gradients, gradients.n, gradients.count
        products = count[entries.first] * count[_second_slots(entries)]
        self.curved_rows = entries.rows[products > 0]
        if products.max(initial=0) > LARGEST_BLOCK:
            raise TooDense(int(entries.rows[products.argmax()]), int(products.max()))
        wide = products > WIDE_ENTRY
        self._wide = None
        if products[wide].sum() > INDEXED_PRODUCTS:
            self._wide = _WideEntries(entries[wide], gradients)
            products[wide] = 0
        keys = self._index(entries[products > 0], gradients, program.depth > 1)
        narrow = len(keys)
        if self._wide:
            keys = np.concatenate([keys, self._wide.rows * n + self._wide.columns])
        keys, targets = distinct(keys)
        self._targets, self._wide_targets = targets[:narrow], targets[narrow:]
        self.rows, self.columns = np.divmod(keys, max(n, 1))

    def _index(self, entries: _Entries, gradients: Gradients, nested: bool) -> Indices:
        """List the products of the narrow entries. Returns the Hessian's key for each."""
        start, count = gradients.start, gradients.count
        left, right = start[entries.first], start[_second_slots(entries)]
        if nested:
            owner, left = runs(left, count[entries.first])
            repeat, right = runs(right[owner], count[_second_slots(entries)][owner])
            owner, left = owner[repeat], left[repeat]
            lower = (entries.second[owner] >= 0) | (left >= right)
            entries, left, right = entries[owner[lower]], left[lower], right[lower]
        i, j = gradients.columns[left], gradients.columns[right]
        # h_ab stands for h_ba too, and on the diagonal both land in the same place.
        self._weights = np.where((i == j) & (entries.second >= 0), 2.0, 1.0) * entries.weights
        self._places, self._rows = entries.places, entries.rows
        self._factors = (left, right) if nested else None
        return np.maximum(i, j) * gradients.n + np.minimum(i, j)

    def evaluate(self, buffer: Vector, gradients: Vector, weights: Vector) -> Vector:
        """Return the entries of the Hessian, for these weights of the outputs."""
        entries = buffer[self._places] * self._weights
        if self._factors:
            entries *= gradients[self._factors[0]] * gradients[self._factors[1]]
        for add in add_product, _add_leniently:
            adjoints = self._gradients.adjoints(buffer, weights, add)
            values = add(np.zeros(len(self.rows)), self._targets, self._rows, entries, adjoints)
            if is_finite(values) and is_finite(adjoints):
                break
        if self._wide:
            values[self._wide_targets] += self._wide.evaluate(buffer, gradients, adjoints)
        return values


def _second_slots(entries: _Entries) -> Indices:
    return np.where(entries.second < 0, entries.first, entries.second)


class _WideEntries:
    """Second derivatives between long gradients, as the matrix product G' h G."""

    def __init__(self, entries: _Entries, gradients: Gradients) -> None:
        self._entries = entries
        both = np.concatenate([entries.first, _second_slots(entries)])
        slots, numbers = np.unique(both, return_inverse=True)
        self._pairs = tuple(numbers.reshape(2, -1))
        self._halves = np.where(entries.second < 0, 0.5, 1.0) * entries.weights
        owner, self._sources = runs(gradients.start[slots], gradients.count[slots])
        used, columns = np.unique(gradients.columns[self._sources], return_inverse=True)
        self._pattern, self._shape = (owner, columns), (len(slots), len(used))
        self._dense = len(owner) > DENSE_SHARE * len(slots) * len(used)
        filled = sp.tril(
            self._product(np.ones(len(entries.rows)), np.ones(len(owner))), format="coo"
        )
        self._filled = filled.row.astype(np.intp), filled.col.astype(np.intp)
        self.rows, self.columns = used[filled.row], used[filled.col]

    def _product(self, second: Vector, first: Vector) -> sp.csr_array | Vector:
        half = sp.csr_array((second, self._pairs), shape=(self._shape[0],) * 2)
        gradients = sp.csr_array((first, self._pattern), shape=self._shape)
        if self._dense:
            table = gradients.toarray()
            return table.T @ ((half + half.T) @ table)
        return (gradients.T @ ((half + half.T) @ gradients)).tocsr().sorted_indices()

    def evaluate(self, buffer: Vector, gradients: Vector, adjoints: Vector) -> Vector:
        second = buffer[self._entries.places] * self._halves * adjoints[self._entries.rows]
        product = self._product(_zero_beats_nan(second), gradients[self._sources])
        return np.asarray(product[self._filled]).ravel()
