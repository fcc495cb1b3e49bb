"""PyNumero's ExternalGreyBoxBlock: rows whose values and derivatives come from the user's code."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.expr.numeric_expr import MonomialTermExpression, SumExpression

from ...expressions.derivatives.functions import TapeFunctions
from ...expressions.terms.external import FIRST_DIFFERENCE, UNDEFINED, difference
from ...linalg.vectors import Indices, Vector, accumulate
from ...nlp.errors import EvaluationError, ModelError
from ...nlp.functions import Evaluation

# Up to so many entries a matrix counts as full, since code that builds it from a dense array drops
# the entries that happen to be 0. A larger one must keep the pattern that it has at the start.
FULL = 10_000
UNWEIGHTED = 1e-3  # share of a Hessian that may keep its sign when the multipliers change theirs


@dataclass(eq=False)
class GreyRow:
    """A row of a grey box, in a Constraint's place. Its expression is only the linear part."""

    block: Any
    name: str
    body: Any
    equality, lower, upper = True, 0.0, 0.0


@dataclass(eq=False)
class GreyObjective:
    """Stands for the objective if only grey boxes have one."""

    name: str
    expr = 0.0
    sense = 1


class GreyBox:
    """Its equalities come first, then a row f(inputs) - output for each output."""

    def __init__(self, block: Any) -> None:
        self.block = block
        self.model: Any = getattr(block, "_ex_model", None)  # `get_external_model` raises without
        if self.model is None:
            raise ModelError(f"ExternalGreyBoxBlock '{block.name}' has no external model.")
        self.inputs = list(block.inputs.values())
        self.has_objective = bool(getattr(self.model, "has_objective", bool)())
        names = self.model.equality_constraint_names()
        self.rows = [GreyRow(block, f"{block.name}.{name}", 0.0) for name in names]
        for name, output in zip(self.model.output_names(), block.outputs.values(), strict=True):
            self.rows.append(GreyRow(block, f"{block.name}.output_constraints[{name}]", -output))
        self._parts = [
            (kind, count)
            for kind, count in (
                ("equality_constraints", len(names)),
                ("outputs", len(block.outputs)),
            )
            if count
        ]
        self.size = len(self.rows) + self.has_objective  # the objective comes last
        kinds = [kind for kind, _ in self._parts] + ["objective"] * self.has_objective
        self.has_hessian = all(hasattr(self.model, f"evaluate_hessian_{kind}") for kind in kinds)

    @property
    def mention(self) -> Any:
        """An expression that is 0, and makes the inputs variables of the problem."""
        return SumExpression([MonomialTermExpression((0.0, var)) for var in self.inputs])

    def values(self, x: Vector) -> Vector:
        self.model.set_input_values(x.copy())
        found = [getattr(self.model, f"evaluate_{kind}")() for kind, _ in self._parts]
        found += [self.model.evaluate_objective()] if self.has_objective else []
        return self._checked(np.concatenate([np.ravel(part) for part in found]), (self.size,))

    def jacobian(self, x: Vector) -> sp.coo_array:
        self.model.set_input_values(x.copy())
        found = [getattr(self.model, f"evaluate_jacobian_{kind}")() for kind, _ in self._parts]
        if self.has_objective:
            slopes, columns = np.ravel(self.model.evaluate_grad_objective()), np.arange(len(x))
            found.append(sp.coo_array((slopes, (0 * columns, columns))))
        whole = sp.vstack([sp.coo_array(part) for part in found], format="coo")
        return self._checked(whole, (self.size, len(x)))

    def check_hessian(self, x: Vector) -> None:
        """Drop a Hessian that ignores the multipliers, as Pyomo.DoE's does, since it misleads the steps."""
        weights = np.ones(self.size)
        if self.has_hessian and (one := self.guarded(self.hessian, x, weights)) is not None:
            size = abs(one).sum()
            if (other := self.guarded(self.hessian, x, -weights)) is not None:
                self.has_hessian = not abs(one + other).sum() > UNWEIGHTED * size

    def hessian(self, x: Vector, weights: Vector) -> sp.coo_array:
        """Return the lower triangle, by differences of the Jacobian if the user gives none."""
        if not self.has_hessian:

            def gradient(at: Vector) -> Vector:
                return self.jacobian(at).T @ weights

            table = np.array([difference(gradient, x, k, FIRST_DIFFERENCE) for k in range(len(x))])
            table = table.reshape(len(x), len(x))  # With one input, SciPy's product is a scalar.
            return sp.tril(sp.coo_array((table + table.T) / 2), format="coo")
        self.model.set_input_values(x.copy())
        found, done = [], 0
        for kind, count in self._parts:
            setter = "output_constraint" if kind == "outputs" else "equality_constraint"
            getattr(self.model, f"set_{setter}_multipliers")(weights[done : done + count].copy())
            found.append(sp.coo_array(getattr(self.model, f"evaluate_hessian_{kind}")()))
            done += count
        if self.has_objective:
            found.append(sp.coo_array(self.model.evaluate_hessian_objective()) * weights[-1])
        parts = [sp.tril(self._checked(part, (len(x), len(x))), format="coo") for part in found]
        data, rows, columns = map(
            np.concatenate, zip(*((p.data, p.row, p.col) for p in parts), strict=True)
        )
        return sp.coo_array((data, (rows, columns)), (len(x), len(x)))

    def _checked(self, result: Any, shape: tuple[int, ...]) -> Any:
        if result.shape != shape:
            raise ModelError(
                f"The external model of '{self.block.name}' returned the shape {result.shape}, "
                f"where {shape} was expected."
            )
        return result

    def guarded(self, call: Callable[..., Any], *args: Vector) -> Any:
        """Return the call's result, or None where the box is undefined."""
        try:
            return call(*args)
        except ModelError:
            raise
        except UNDEFINED:
            return None
        except Exception as error:
            message = (
                f"Cannot evaluate '{self.block.name}': it raised {type(error).__name__}: {error}"
            )
            raise EvaluationError(message, self.block) from error


class _Entries:
    """The places of one matrix of a box among the entries of the problem's matrix."""

    def __init__(self, box: GreyBox, pattern: Any, row_of: Indices, column_of: Indices) -> None:
        self._box, self._width = box, len(column_of)
        self._keys = np.unique(pattern[0].astype(np.intp) * self._width + pattern[1])
        rows, columns = np.divmod(self._keys, self._width)
        self._kept = (row_of[rows] >= 0) & (column_of[columns] >= 0)
        self.rows, self.columns = row_of[rows][self._kept], column_of[columns][self._kept]
        self.off_diagonal = (rows != columns)[self._kept]

    def of(self, matrix: sp.coo_array | None) -> Vector:
        if matrix is None:
            return np.full(len(self.rows), np.nan)
        there = matrix.data != 0
        keys = (matrix.row.astype(np.intp) * self._width + matrix.col)[there]
        if not np.isin(keys, self._keys).all():
            raise ModelError(
                f"The external model of '{self._box.block.name}' changed the sparsity pattern of "
                "its derivatives. Keep entries that are 0 in the matrix."
            )
        entries = accumulate(self._keys.searchsorted(keys), matrix.data[there], len(self._keys))
        return entries[self._kept]


class _Placed:
    """A box within a problem."""

    def __init__(self, box: GreyBox, rows: Indices, columns: Indices, start: Vector) -> None:
        self.box, self.rows, self._columns = box, rows, columns
        self._fixed = np.array([var.value or 0.0 for var in box.inputs], float)
        x, n = self.inputs(start), len(columns)
        box.check_hessian(x)
        pattern = np.indices((box.size, n)).reshape(2, -1) if box.size * n <= FULL else None
        self.jacobian = _Entries(box, self._or_sample(pattern, box.jacobian, x), rows, columns)
        pattern = np.array(np.tril_indices(n)) if n * n <= FULL or not box.has_hessian else None
        pattern = self._or_sample(pattern, box.hessian, x, 2 + np.cos(np.arange(box.size)))
        self.hessian = _Entries(box, pattern, columns, columns)

    def _or_sample(self, pattern: Any, call: Callable[..., Any], *args: Vector) -> Any:
        if pattern is not None:
            return pattern
        sample = self.box.guarded(call, *args)
        if sample is None:
            block = self.box.block
            raise EvaluationError(f"Cannot evaluate '{block.name}' at the start.", block)
        return sample.row, sample.col

    def inputs(self, x: Vector) -> Vector:
        free, inputs = self._columns >= 0, self._fixed.copy()
        inputs[free] = x[self._columns[free]]
        return inputs


class WithGreyBoxes:
    """The `Functions` of the model's own expressions, plus what the boxes add to their rows."""

    def __init__(
        self,
        own: TapeFunctions,
        boxes: Sequence[GreyBox],
        rows: Sequence[Any],
        variables: Sequence[Any],
        start: Vector,
    ) -> None:
        row_of = {id(row): k for k, row in enumerate(rows)}
        column_of = {id(var): k for k, var in enumerate(variables)}
        self.own, self.placed, n = own, [], max(1, len(variables))
        self.nonlinear = own.nonlinear.copy()
        for box in boxes:
            numbers = np.array(
                [row_of[id(row)] for row in box.rows] + [0] * box.has_objective, np.intp
            )
            columns = np.array([column_of.get(id(var), -1) for var in box.inputs], np.intp)
            self.placed.append(_Placed(box, numbers, columns, start))
            self.nonlinear[numbers] = True
        keys = [own.jacobian_rows * n + own.jacobian_columns]
        keys += [box.jacobian.rows * n + box.jacobian.columns for box in self.placed]
        unique, self.jacobian_places = np.unique(np.concatenate(keys), return_inverse=True)
        self.jacobian_rows, self.jacobian_columns = np.divmod(unique, n)
        keys = [own.hessian_rows * n + own.hessian_columns]
        for entries in (box.hessian for box in self.placed):
            pair = entries.rows, entries.columns
            keys.append(np.maximum(*pair) * n + np.minimum(*pair))
        unique, self.hessian_places = np.unique(np.concatenate(keys), return_inverse=True)
        self.hessian_rows, self.hessian_columns = np.divmod(unique, n)

    def within(self, lower: Vector, upper: Vector) -> WithGreyBoxes:
        other = copy.copy(self)
        other.own = self.own.within(lower, upper)
        return other

    def at(self, x: Vector) -> Evaluation:
        return _Evaluation(self, x)


class _Evaluation:
    def __init__(self, functions: WithGreyBoxes, x: Vector) -> None:
        self._functions, self._own = functions, functions.own.at(x)
        self._boxes = [(placed, placed.inputs(x)) for placed in functions.placed]
        self._added = np.zeros(len(self._own.values))
        for placed, inputs in self._boxes:
            found = placed.box.guarded(placed.box.values, inputs)
            self._added[placed.rows] += np.nan if found is None else found
        self.values = self._own.values + self._added

    def terms(self) -> Vector:
        return self._own.terms() + np.abs(self._added)

    @functools.cached_property
    def _slopes(self) -> list[Vector]:
        return [p.jacobian.of(p.box.guarded(p.box.jacobian, x)) for p, x in self._boxes]

    def _joined(self, own: Vector) -> Vector:
        functions, entries = self._functions, np.concatenate([own, *self._slopes])
        return accumulate(functions.jacobian_places, entries, len(functions.jacobian_rows))

    def jacobian(self) -> Vector:
        return self._joined(self._own.jacobian())

    def strict_jacobian(self) -> Vector:
        return self._joined(self._own.strict_jacobian())

    def hessian(self, weights: Vector) -> Vector:
        functions, parts = self._functions, [self._own.hessian(weights)]
        for placed, inputs in self._boxes:
            box, entries, wanted = placed.box, placed.hessian, weights[placed.rows]
            found = np.zeros(len(entries.rows))
            if wanted.any():
                found = entries.of(box.guarded(box.hessian, inputs, wanted))
            # One Var may be two inputs. Their mixed derivative then lands on the diagonal twice.
            parts.append(found * (1 + (entries.off_diagonal & (entries.rows == entries.columns))))
        return accumulate(
            functions.hessian_places, np.concatenate(parts), len(functions.hessian_rows)
        )
