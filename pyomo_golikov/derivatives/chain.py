"""The chain rule: from the terms' own derivatives to a sparse Jacobian and Hessian.

Gradients go forward through the levels, as one vector G that holds the sparse gradient of every
slot. Weights go backward, and give each term's second derivatives their multiplier. All patterns
and scatter indices are computed once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..problem import Indices, Vector, accumulate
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


def _runs(starts: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """For runs of consecutive places: the run that each place belongs to, and the place."""
    owner = np.arange(len(counts)).repeat(counts)
    return owner, np.arange(len(owner)) + (starts - counts.cumsum() + counts)[owner]


def _zero_beats_nan(products: Vector) -> Vector:
    """Read 0 * inf and 0 * NaN as 0. They come from untaken branches and vanishing factors."""
    if np.isnan(np.add.reduce(products)):
        products[np.isnan(products)] = 0.0
    return products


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


def _entries(program: Program, order: int) -> _Entries:
    """All first or second derivatives. For a second one in a single leaf, `second` is -1."""
    sources = program.linear_sources[: None if order == 1 else 0]
    count = len(sources)
    places, weights = [np.zeros(count, np.intp)], [program.linear_weights[:count]]
    rows, first, second = [program.linear_rows[:count]], [sources], [sources]
    for terms in program.terms:
        kernel = terms.kernel
        pairs = [(k, k) for k in kernel.gradient] if order == 1 else kernel.hessian
        skipped = 0 if order == 1 else len(kernel.gradient)
        instances = terms.offset + terms.by_instance * np.arange(len(terms.rows))
        same = np.full(len(instances), -1)
        for k, (a, b) in enumerate(pairs, skipped):
            places.append(instances + k * terms.by_entry)
            weights.append(terms.weights)
            rows.append(terms.rows)
            first.append(terms.leaves[a])
            second.append(same if a == b else terms.leaves[b])
    joined = np.concatenate
    return _Entries(joined(places), joined(weights), joined(rows), joined(first), joined(second))


class Gradients:
    """G: entry j < n is the gradient of variable j, 1. The rows follow, level by level.

    A long sum S would give dense blocks. With `split_sums`, its users see a new column t in its
    place, and a new row says that dS = |grad S| dt. Only the derivatives know of them: the value of
    t is never read, and that of the row is 0. So Newton's step in x is that of the model as written.
    """

    def __init__(self, program: Program, free_slots: Indices, split_sums: bool) -> None:
        self.n = n = len(free_slots)
        self.start = np.zeros(len(program.slots), np.intp)  # of each slot's gradient in G
        self.count = np.zeros(len(program.slots), np.intp)
        self.start[free_slots], self.count[free_slots] = np.arange(n), 1
        self.columns = np.arange(n)
        self.size = n
        self._forward: list[tuple[slice, Indices, Indices, Vector, Indices]] = []
        self._backward: list[tuple[_Entries, Indices, Indices]] = []
        entries = _entries(program, 1)
        self._width = max(1, n + split_sums * (len(program.slots) - n))  # more than any column
        self._outputs, self.long_sums = program.outputs, np.zeros(0, np.intp)
        self._sums: dict[
            int, tuple[Indices, Indices, slice]
        ] = {}  # by level: sum, entry, the units
        for level, part in enumerate(group_by(program.level_of[entries.rows], program.depth)):
            self._add_level(entries[part], program)
            if split_sums and level < program.depth - 1 and len(self.rows) >= LONG_SUM:
                self._split(level, self._long_among(program.levels[level].rows, entries, program))
        self._backward.reverse()

    def _long_among(self, rows: Indices, entries: _Entries, program: Program) -> Indices:
        rows = rows[self.count[rows] >= LONG_SUM]
        if not len(rows):
            return rows
        count = self.count[rows].astype(float)
        copies = np.bincount(entries.first, minlength=len(self.count))[rows] * count
        second = _entries(program, 2)
        curved = np.isin(rows, np.concatenate([second.first, second.second]))
        blocks = min(self.n**2, count[curved] @ count[curved])
        return rows[(curved & (blocks > FILL * count[curved].sum())) | (copies > MANY_COPIES)]

    def _split(self, level: int, sums: Indices) -> None:
        if not len(sums):
            return
        units, numbers = slice(self.size, self.size + len(sums)), np.arange(len(sums))
        self._sums[level] = *_runs(self.start[sums], self.count[sums]), units
        self.columns = np.concatenate([self.columns[: self.size], self.n + numbers])
        self.start[sums], self.count[sums] = self.size + numbers, 1
        self.long_sums = np.concatenate([self.long_sums, sums])
        self.size, self.n = units.stop, self.n + len(sums)

    def pattern(self) -> tuple[Indices, Indices]:
        """The rows and columns of `jacobian`."""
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

    def _add_level(self, entries: _Entries, program: Program) -> None:
        counts = self.count[entries.first]
        if counts.sum() > LARGEST_BLOCK + len(counts):
            raise TooDense(int(entries.rows[counts.argmax()]), int(counts.sum()))
        owner, sources = _runs(self.start[entries.first], counts)
        keys = entries.rows[owner] * self._width + self.columns[sources]
        keys, targets = np.unique(keys, return_inverse=True)
        self.rows, columns = np.divmod(keys, self._width)
        self.last = slice(self.size, self.size + len(keys))  # in the end, the Jacobian
        if self.last.stop > len(self.columns):
            self.columns = np.resize(self.columns, 2 * self.last.stop)
        self.columns[self.last] = columns
        self.start[entries.rows] = self.size + self.rows.searchsorted(entries.rows)
        ends = self.size + self.rows.searchsorted(entries.rows, "right")
        self.count[entries.rows] = ends - self.start[entries.rows]
        self.size = self.last.stop
        places, weights = entries.places[owner], entries.weights[owner]
        self._forward.append((self.last, targets, places, weights, sources))
        if program.depth > 1:
            inner = entries[
                (program.level_of[entries.first] >= 0) & (self.count[entries.first] > 0)
            ]
            self._backward.append((inner, *np.unique(inner.first, return_inverse=True)))

    def evaluate(self, buffer: Vector, strict: bool) -> Vector:
        """G. If `strict`, an undefined product stays NaN unless a factor of it is exactly 0."""
        values = np.ones(self.size)
        for level, (part, targets, places, weights, sources) in enumerate(self._forward):
            local = buffer[places] * weights
            products = local * values[sources] if level else local
            if strict:
                products[local == 0] = 0.0
            else:
                _zero_beats_nan(products)
            values[part] = accumulate(targets, products, part.stop - part.start)
            if level in self._sums:
                owner, places, units = self._sums[level]
                norms = np.sqrt(accumulate(owner, values[places] ** 2, units.stop - units.start))
                values[units] = np.where((norms > 0) & (norms < np.inf), norms, 1.0)
        return values

    def adjoints(self, buffer: Vector, weights: Vector) -> Vector:
        """By slot, the derivative of the weighted sum of the outputs with respect to each row."""
        if not self._backward:
            return weights
        adjoint = np.zeros(len(self.count))
        adjoint[: len(weights)] = weights
        for inner, slots, targets in self._backward:
            products = _zero_beats_nan(buffer[inner.places] * inner.weights * adjoint[inner.rows])
            adjoint[slots] += accumulate(targets, products, len(slots))
        return adjoint

    def reaching(self, marked: Indices) -> Vector:
        """By slot, nonzero for the `marked` rows and for every row that depends on one."""
        reached = np.zeros(len(self.count))
        reached[marked] = 1.0
        for inner, _, _ in reversed(self._backward):
            reached[inner.rows[reached[inner.first] > 0]] = 1.0
        return reached


class Hessian:
    """The lower triangle of the sum over terms of adjoint * G_a' h_ab G_b."""

    def __init__(self, program: Program, gradients: Gradients) -> None:
        n, count = gradients.n, gradients.count
        entries = _entries(program, 2)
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
        keys, targets = np.unique(keys, return_inverse=True)
        self._targets, self._wide_targets = targets[:narrow], targets[narrow:]
        self.rows, self.columns = np.divmod(keys, max(n, 1))

    def _index(self, entries: _Entries, gradients: Gradients, nested: bool) -> Indices:
        """List the products of the narrow entries. Returns the Hessian's key for each."""
        start, count = gradients.start, gradients.count
        left, right = start[entries.first], start[_second_slots(entries)]
        if nested:
            owner, left = _runs(left, count[entries.first])
            repeat, right = _runs(right[owner], count[_second_slots(entries)][owner])
            owner, left = owner[repeat], left[repeat]
            lower = (entries.second[owner] >= 0) | (left >= right)
            entries, left, right = entries[owner[lower]], left[lower], right[lower]
        i, j = gradients.columns[left], gradients.columns[right]
        # h_ab stands for h_ba too, and on the diagonal both land in the same place.
        self._weights = np.where((i == j) & (entries.second >= 0), 2.0, 1.0) * entries.weights
        self._places, self._rows = entries.places, entries.rows
        self._factors = (left, right) if nested else None
        return np.maximum(i, j) * gradients.n + np.minimum(i, j)

    def evaluate(self, buffer: Vector, gradients: Vector, adjoints: Vector) -> Vector:
        products = buffer[self._places] * self._weights * adjoints[self._rows]
        if self._factors:
            products *= gradients[self._factors[0]] * gradients[self._factors[1]]
        values = accumulate(self._targets, _zero_beats_nan(products), len(self.rows))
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
        owner, self._sources = _runs(gradients.start[slots], gradients.count[slots])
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
