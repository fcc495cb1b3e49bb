"""Gives each nonlinear term of a graph a name, for the linear masters of the integer search."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...graph.canonical import HUGE_FACTOR, Canonical, by_cases
from ...graph.graph import ONE, SUM, Graph, Group, Scaled, Sums
from ...graph.intervals import Range
from ...graph.kinds import Operation
from ...graph.operations import BRANCH, EXP, LOG, POWER, PRODUCT, QUOTIENT, SQUARE
from ...linalg.vectors import Indices, Mask, Vector, accumulate, runs
from ...nlp.terms import Terms
from ..terms.external import Call
from .folding import functions_of

# A product of two sums is multiplied out if that gives at most so many products of two columns.
MOST_PRODUCTS = 16


class Namer:
    """Each name is a further leaf of a copy of the graph. The `columns` are places among its leaves."""

    def __init__(self, graph: Graph, columns: Indices) -> None:
        self._graph, self._draft, self._columns = graph, Canonical(len(graph.leaves)), columns
        self._leaf_of: dict[int, int] = {}  # The leaves go by the nodes that they name.
        self._meanings: list[Scaled] = []
        self._whole = np.zeros(0, np.intp)  # These leaves name sums of integers.
        self.rows = Scaled.numbers(np.zeros(len(graph.outputs.nodes)))

    def _unknown(self, count: int) -> Scaled:
        """Return names of which nothing is known. They are never evaluated."""
        self._meanings.append(Scaled.numbers(np.zeros(count)))
        return self._draft.new_leaves(count)

    def _named(self, expressions: Scaled) -> Scaled:
        """Return the expressions as multiples of names. That of a sum has a last coefficient of 1."""
        draft, (nodes, weights) = self._draft, expressions
        new = np.array(sorted(set(nodes.tolist()) - self._leaf_of.keys()), np.intp)
        self._leaf_of.update(
            zip(new.tolist(), draft.new_leaves(len(new)).nodes.tolist(), strict=True)
        )
        self._meanings.append(Scaled(new, 1 / self._unit(new)))
        return Scaled(
            np.array([self._leaf_of[k] for k in nodes.tolist()], np.intp),
            weights * self._unit(nodes),
        )

    def _unit(self, nodes: Indices) -> Vector:
        return np.where(self._draft.is_a(nodes, SUM), self._draft.last_weight(nodes), 1.0)

    def name_terms(self, chosen: Mask, kept_whole: Mask, integers: Mask) -> None:
        """Name the terms of the chosen rows as they are. A row that is `kept_whole` has a single one."""
        draft, graph = self._draft, self._graph.part(self._graph.outputs.take(chosen))
        rows = graph.outputs.within(draft.images(graph))
        is_bracket = self._brackets(rows, integers)
        owners, terms = draft.linear_forms(rows, is_bracket)
        is_term = draft.counts[terms.nodes] > 0
        is_joined = is_term & kept_whole[chosen][owners] & ~is_bracket[terms.nodes]
        joined = draft.add_up(Sums(owners, terms).take(is_joined), len(rows.nodes))
        self._whole = self._named(terms.take(is_bracket[terms.nodes])).nodes
        terms.put(own := is_term & ~is_joined, self._named(terms.take(own)))
        joined.put(own := joined.nodes != ONE, self._named(joined.take(own)))
        self.rows.put(
            chosen,
            draft.plus(draft.add_up(Sums(owners, terms).take(~is_joined), len(rows.nodes)), joined),
        )

    def _brackets(self, rows: Scaled, integers: Mask) -> Mask:
        """Return by node whether it is a whole sum of integers with a huge factor in some row.

        It gets a name, since the M of M*(1 - y) would otherwise wipe out the constant of its row.
        """
        draft = self._draft
        is_integer, found = np.zeros((2, draft.size), bool)
        is_integer[ONE] = is_integer[
            draft.leaves[self._columns[integers[: len(self._columns)]]]
        ] = True
        nodes, weights = draft.operands(rows.nodes[draft.is_a(rows.nodes, SUM)]).terms
        sums = nodes[draft.is_a(nodes, SUM) & (np.abs(weights * self._unit(nodes)) >= HUGE_FACTOR)]
        owners, terms = draft.operands(sums)
        is_whole = is_integer[terms.nodes] & (terms.weights / self._unit(sums)[owners] % 1 == 0)
        found[sums] = accumulate(owners, ~is_whole, len(sums)) == 0
        return found

    def name_factors(self, chosen: Mask) -> None:
        """Make each name in the chosen rows a product of two columns, or a function of single columns."""
        graph = self._graph.part(self._graph.outputs.take(chosen))
        closed = [own for own in graph.operations if _is_opaque(own)]
        graph.groups = [
            group
            for _, group in graph.grouped(
                np.flatnonzero(graph.reached(graph.outputs.nodes, *closed))
            )
        ]
        self.rows.put(
            chosen, graph.outputs.within(self._draft.images(graph, rewrite=self._factored))
        )

    def _factored(self, group: Group) -> Scaled:
        operation, count = group.operation, len(group.nodes)
        if operation is SUM:
            return self._draft.copy_of(group)
        if _is_opaque(operation):
            return self._unknown(count)
        args = group.by_operand()
        if operation is PRODUCT:
            return self._product(*args)
        if operation is QUOTIENT:
            return self._product(
                args[0], self._curve(POWER, args[1], Scaled.numbers(np.full(count, -1.0)))
            )
        if operation is not POWER:
            return self._curve(operation, *args)
        return by_cases(
            tuple(args),
            (args[1].nodes == ONE, lambda a, k: self._curve(POWER, a, k)),
            (True, lambda a, k: self._curve(EXP, self._product(k, self._curve(LOG, a)))),
        )

    def _curve(self, operation: Operation, *args: Scaled) -> Scaled:
        """Return the name of a function. An operand with several columns gets a name first."""
        for arg in args:
            owners, terms = self._draft.linear_forms(arg)
            is_long = accumulate(owners, terms.nodes != ONE, len(arg.nodes)) > 1
            arg.put(is_long, self._named(arg.take(is_long)))
        return self._named(self._draft.as_given(operation, *args))

    def _product(self, a: Scaled, b: Scaled) -> Scaled:
        draft, count = self._draft, len(a.nodes)
        widths = np.array(
            [np.bincount(draft.linear_forms(side).owners, minlength=count) for side in (a, b)]
        )
        is_long = (widths.prod(axis=0) > MOST_PRODUCTS) & (widths.min(axis=0) > 1)
        for side in a, b:
            side.put(is_long, self._named(side.take(is_long)))
        left, right, width = (
            draft.linear_forms(a),
            draft.linear_forms(b),
            np.where(is_long, 1, widths[1]),
        )
        i, j = runs((width.cumsum() - width)[left.owners], width[left.owners])
        low, high = np.sort([left.terms.nodes[i], right.terms.nodes[j]], axis=0)
        terms = by_cases(
            (Scaled.of(low), Scaled.of(high)),
            (low == ONE, lambda a, b: b),
            (low == high, lambda a, b: self._named(draft.as_given(SQUARE, a))),
            (True, lambda a, b: self._named(draft.as_given(PRODUCT, a, b))),
        )
        return draft.add_up(
            Sums(left.owners[i], terms.times(left.terms.weights[i] * right.terms.weights[j])), count
        )

    def terms(self, limits: Range, values: Vector, width: int, incomplete: Mask) -> Terms:
        """Return the named rows. The problem has `width` variables, of which the columns come first."""
        draft, first = self._draft, len(self._graph.leaves)
        # A linear model gets an idle name, so that it needs no case of its own.
        unknown = self._unknown(max(int(incomplete.sum()), int(len(draft.leaves) == first)))
        if incomplete.any():
            self.rows.put(incomplete, draft.plus(self.rows.take(incomplete), unknown))
        meanings, names = Scaled.joined(self._meanings), Scaled.of(draft.leaves[first:])
        draft.new_leaves(width - len(self._columns))
        places = np.arange(first, len(draft.leaves))
        columns = np.concatenate(
            [self._columns, places[len(names.nodes) :], places[: len(names.nodes)]]
        )
        column_of = np.full(draft.size, -1)
        column_of[draft.leaves[columns]] = np.arange(len(columns))
        # These ties must be 0. Those of the linear sums are rows of a master too.
        owners, parts = draft.linear_forms(meanings)
        is_linear = accumulate(owners, draft.counts[parts.nodes], len(names.nodes)) == 0
        is_known, ties = meanings.nodes != ONE, draft.minus(meanings, names)
        rows = Scaled.joined([self.rows, ties.take(is_known & is_linear)])
        owners, (nodes, weights) = draft.linear_forms(rows)
        shape, is_entry = (len(rows.nodes), len(columns)), column_of[nodes] >= 0
        outputs = Scaled.joined([rows, ties.take(is_known & ~is_linear)])
        lower, upper = (
            np.concatenate([side, np.zeros(len(outputs.nodes) - len(side))]) for side in limits
        )
        left, right = (column_of[draft.operand(meanings.nodes, k).nodes] for k in (0, 1))
        products = np.array([column_of[names.nodes], left, right])
        return Terms(
            sp.csr_array(
                (weights[is_entry], (owners[is_entry], column_of[nodes[is_entry]])), shape
            ),
            accumulate(owners[~is_entry], Scaled(nodes, weights).value()[~is_entry], shape[0]),
            (lower, upper),
            functions_of(draft.part(meanings), values, columns),
            draft.part(meanings),
            draft.part(outputs),
            draft.leaves[columns],
            products[:, draft.is_a(meanings.nodes, PRODUCT) & (products.min(axis=0) >= 0)],
            column_of[self._whole],
        )


def _is_opaque(operation: Operation) -> bool:
    """Return whether a master can learn nothing from an operation's operands."""
    is_comparison = type(operation) is Operation and operation is not SUM
    return is_comparison or operation is BRANCH or isinstance(operation, Call)
