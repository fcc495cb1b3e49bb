"""The saddle-point matrix [W + diag(a), J'; J, -diag(b)]: assembly, inertia and accurate solves."""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy.sparse as sp

from .factorisations import SINGULAR, Dense, Factorisation, Pivoted, Unpivoted
from .fill import for_heavy_fill, is_heavy, may_fill_heavily
from .vectors import Indices, Vector, accumulate, add_product, distinct, largest

DENSE_SIZE = 90  # up to this order LAPACK costs less than the overhead of a sparse code

# qdldl factors the matrix with these added to the two diagonal blocks, so that no pivot is 0.
# Refinement against the true matrix takes them out again. No pair suits all models, so they are
# tried in turn before the pivoted factorisation takes over.
REGULARISATIONS = (1e-10, 0.0), (1e-9, 1e-9), (1e-7, 1e-8)
# A regularised row lets its multiplier move by no more than its residual over the second number. So
# beyond this multiplier, that number shrinks in proportion.
LARGE_MULTIPLIER = 100.0
# Where rows are dependent, only b keeps the matrix regular, and under a huge τ rounding hides it. Then b is
# kept above one of these times the row's |J|², for the rest of the run. Refinement leaves that floor in,
# and unlike a shift of W it does not shorten the step in x.
DUAL_FLOORS = 1e-14, 1e-12, 1e-10, 1e-8
REFINEMENTS = 14  # A solution is refined at most so often.
SLOW_REFINEMENTS = 4  # So many refinements in a row may fail to halve the residual.
GOOD_RESIDUAL = 1e-9  # relative to the right side: refinement ends here
BAD_RESIDUAL = 1e-6  # beyond this the factorisation is not trusted
# A larger diagonal entry takes up its own right side, which then counts for less in those two. Else one
# variable pressed against its bound excuses any error, and the regularisation damps every step.
HEAVY_DIAGONAL = 1e6
ROUNDING_RESIDUAL = 1e-13  # relative to |K||x|: no factorisation does better
PIVOTED_SPELL = 4  # factorisations after a fallback before qdldl gets another chance; doubles

Pattern = tuple[Indices, Indices]


class SaddleSystem:
    """`hessian` is the pattern of W's lower triangle (n by n), `jacobian` that of J (m by n)."""

    def __init__(
        self, n: int, m: int, hessian: Pattern, jacobian: Pattern, threads: int = 1
    ) -> None:
        self.n, self.size, self.threads = n, n + m, threads
        # The upper triangle of W and J', in the order in which `assemble` gets them.
        self._given = rows, columns = (
            np.concatenate([hessian[1], jacobian[1]]),
            np.concatenate([hessian[0], n + jacobian[0]]),
        )
        diagonal = np.arange(self.size) * (self.size + 1)
        keys, places = distinct(np.concatenate([columns * self.size + rows, diagonal]))
        self._columns, self._rows = np.divmod(keys, max(self.size, 1))
        self._places, self._diagonal_places = places[: len(rows)], places[len(rows) :]
        (self._own_entries,) = (rows == columns).nonzero()
        self._own_rows = rows[self._own_entries]
        self._entries, self._own_diagonal = np.zeros(len(keys)), np.zeros(self.size)
        self._stable: Factorisation | None = None
        self._fast: Factorisation | None = None
        if self.size <= DENSE_SIZE or len(keys) > 0.2 * self.size**2:
            self._stable = Dense(self.size, self._rows, self._columns)
        else:
            self._fast, self._is_weighed = Unpivoted(self._upper), False
            if may_fill_heavily(self._upper):
                self._weigh_fill()
        self._current: Factorisation | None = None
        self.positive = SINGULAR  # eigenvalues, in the last factorisation
        self.restart()

    def restart(self, alike: bool = False) -> None:
        """Forget what the last run taught about accuracy, but for the regularisation if `alike`."""
        self._regularisation: int = self._regularisation if alike else 0
        self._spell, self._pivoted_for, self._dual_floor = PIVOTED_SPELL, 0, 0.0

    def drop_the_floor(self) -> None:
        """Let the next factorisation try without a floor on b, which would let the rows give way."""
        self._dual_floor = 0.0

    def assemble(self, hessian: Vector, jacobian: Vector, y: Vector | None = None) -> None:
        """Fill the matrix. `y` are the multipliers of the rows, if they are known."""
        self._y = y
        self._off_diagonal = given = np.concatenate([hessian, jacobian])
        self._entries[self._places] = given
        self._own_diagonal[self._own_rows] = given[self._own_entries]
        given[self._own_entries] = 0.0

    def factor(self, upper: Vector, lower: Vector, any_inertia: bool = False) -> int:
        """Factor with `upper` added to W and -`lower` below. Returns the positive eigenvalues.

        `any_inertia` is for a `lower` that may be 0 or negative, which takes pivoting.
        """
        if any_inertia:
            return self._factor(upper, lower, pivoted=True)
        self._factor(upper, self._raised(lower, self._dual_floor))
        if self._is_possible() or not len(lower):
            return self.positive
        for floor in DUAL_FLOORS:
            if floor > self._dual_floor:
                self._factor(upper, self._raised(lower, floor))
                if self._is_possible():
                    self._dual_floor = floor
                    break
        return self.positive

    def solve(self, right: Vector, tolerance: float = 0.0, on_rows: float = np.inf) -> Vector:
        """Solve to a residual of `tolerance`, or as well as can be.

        `on_rows` limits the residual of the second block, which may be tiny beside the first.
        If that takes another factorisation, `positive` is updated and may have changed.
        """
        assert self._current is not None
        if self.size <= DENSE_SIZE:
            return self._current.solve(right)
        norm = largest(right / np.maximum(1.0, np.abs(self._diagonal) / HEAVY_DIAGONAL))
        target = max(tolerance, min(GOOD_RESIDUAL * norm, on_rows))
        solution, residual = self._refine(right, target)
        tried = 1
        while self._current is not self._stable and not self._accurate(
            right, solution, residual, norm, target, on_rows
        ):
            if self._fast and tried < len(REGULARISATIONS):
                tried += 1
                self._regularisation = (self._regularisation + 1) % len(REGULARISATIONS)
                if self._factor_fast(self._fast) != self.n:
                    continue
            else:
                self._pivoted_for, self._spell = self._spell, 2 * self._spell
                if self._factor_stably() == SINGULAR:
                    break
            solution, residual = self._refine(right, target)
        return solution

    def estimate(self, right: Vector, tolerance: float) -> Vector:
        """Return a solution that is as near to `tolerance` as the present factorisation allows."""
        assert self._current is not None
        if tolerance == np.inf or self.size <= DENSE_SIZE:
            return self._current.solve(right)
        return self._refine(right, tolerance)[0]

    def _accurate(
        self,
        right: Vector,
        solution: Vector,
        residual: Vector,
        norm: float,
        target: float,
        on_rows: float,
    ) -> bool:
        if largest(residual) <= target:
            return True
        allowed = np.full(self.size, max(target, BAD_RESIDUAL * norm))
        allowed[self.n :] = max(target, min(BAD_RESIDUAL * norm, on_rows))
        residual = np.abs(residual)
        if (residual <= allowed).all():
            return True
        rounding = ROUNDING_RESIDUAL * self._times(np.abs(solution), sizes=True)
        rounding[: self.n] = largest(rounding[: self.n])
        return bool((residual <= np.maximum(allowed, np.minimum(rounding, largest(right)))).all())

    def _refine(self, right: Vector, target: float) -> tuple[Vector, Vector]:
        """Refine a solution so that the residual is least over all corrections so far (GCR).

        Unlike the plain kind it also converges where the factors are wrong in a few directions.
        """
        assert self._current is not None
        times, solve = self._times, self._current.solve
        solution = solve(right)
        residual = right - times(solution)
        size = largest(residual)
        corrections: list[tuple[Vector, Vector]] = []
        slow = 0
        while size > target and len(corrections) < REFINEMENTS and slow < SLOW_REFINEMENTS:
            step = solve(residual)
            image = times(step)
            for old_step, old_image in corrections:
                overlap = image.dot(old_image)
                step, image = step - overlap * old_step, image - overlap * old_image
            length = math.sqrt(image.dot(image))
            if not 0 < length < np.inf:
                break
            step, image = step / length, image / length
            corrections.append((step, image))
            solution = solution + residual.dot(image) * step
            residual = right - times(solution)
            size, before = largest(residual), size
            slow = slow + 1 if size > 0.5 * before else 0
        return solution, residual

    def _raised(self, lower: Vector, floor: float) -> Vector:
        if not floor:
            return lower
        squares = accumulate(self._given[1], self._off_diagonal**2, self.size)[self.n :]
        return np.maximum(lower, floor * squares)

    def _is_possible(self) -> bool:
        """Return whether the inertia is possible. With b > 0, only rounding gives over n positive pivots."""
        return 0 <= self.positive <= self.n

    def _factor(self, upper: Vector, lower: Vector, pivoted: bool = False) -> int:
        self._diagonal = self._own_diagonal + np.concatenate([upper, -lower])
        if self._fast is None or self._pivoted_for or pivoted:
            self._pivoted_for = max(0, self._pivoted_for - 1)
            return self._factor_stably()
        self._factor_fast(self._fast)
        if isinstance(self._fast, Unpivoted) and is_heavy(self._fast.work, self.size):
            self._weigh_fill()
        for _ in REGULARISATIONS[1:]:
            if self._fast is None or self._is_possible():
                break
            self._regularisation = (self._regularisation + 1) % len(REGULARISATIONS)
            self._factor_fast(self._fast)
        return self.positive if self._is_possible() else self._factor_stably()

    def _factor_fast(self, fast: Factorisation) -> int:
        upper, lower = REGULARISATIONS[self._regularisation]
        diagonal = self._diagonal.copy()
        diagonal[: self.n] += upper
        if lower:
            sizes = 1.0 if self._y is None else np.maximum(1.0, np.abs(self._y) / LARGE_MULTIPLIER)
            diagonal[self.n :] -= lower / sizes
        self._entries[self._diagonal_places] = diagonal
        self._current, self.positive = fast, fast.factor(self._entries)
        return self.positive

    def _factor_stably(self) -> int:
        if self._stable is None:
            small = self.size <= 4 * DENSE_SIZE
            self._stable = (
                Dense(self.size, self._rows, self._columns)
                if small
                else Pivoted(self._upper, self.threads)
            )
        self._entries[self._diagonal_places] = self._diagonal
        self._current, self.positive = self._stable, self._stable.factor(self._entries)
        return self.positive

    def _weigh_fill(self) -> None:
        """Leave qdldl for good where the factor is so full that dense blocks are faster."""
        if not self._is_weighed and (heavy := for_heavy_fill(self._upper, self.n, self.threads)):
            self._fast, self._stable = heavy
        self._is_weighed = True

    @functools.cached_property
    def _upper(self) -> sp.csc_matrix:
        starts = np.searchsorted(self._columns, np.arange(self.size + 1))
        return sp.csc_matrix((self._entries, self._rows, starts), shape=(self.size, self.size))

    def _times(self, x: Vector, sizes: bool = False) -> Vector:
        """Return K x, or with `sizes` |K| x."""
        (rows, columns), diagonal, entries = self._given, self._diagonal, self._off_diagonal
        if sizes:
            diagonal, entries = np.abs(diagonal), np.abs(entries)
        product = add_product(diagonal * x, rows, columns, entries, x)
        return add_product(product, columns, rows, entries, x)
