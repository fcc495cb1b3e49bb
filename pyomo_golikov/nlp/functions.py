"""What the numerical wing asks of a model's functions."""

from __future__ import annotations

from typing import Protocol

from ..linalg.vectors import Indices, Mask, Vector


class Evaluation(Protocol):
    """All rows at one point. Row 0 is the objective; an undefined row is NaN or infinite."""

    values: Vector

    def terms(self) -> Vector:
        """Return by row the sum of the magnitudes of its terms, constants included."""

    def jacobian(self) -> Vector:
        """Return the entries at (`jacobian_rows`, `jacobian_columns`)."""

    def strict_jacobian(self) -> Vector:
        """Return the same entries, but NaN where `jacobian` takes a missing derivative as 0."""

    def hessian(self, weights: Vector) -> Vector:
        """Return the entries of the weighted sum of the rows' Hessians, lower triangle."""


class Functions(Protocol):
    """The objective and the constraint bodies, with fixed sparsity patterns."""

    jacobian_rows: Indices
    jacobian_columns: Indices
    hessian_rows: Indices
    hessian_columns: Indices
    nonlinear: Mask  # by row

    def at(self, x: Vector) -> Evaluation: ...
