"""Gives each nonlinear term of a graph a name, for the linear relaxations of a search."""

from __future__ import annotations

import functools

import numpy as np
import scipy.sparse as sp

from ...graph.canonical import HUGE_FACTOR, Canonical, by_cases
from ...graph.draft import Draft
from ...graph.graph import ONE, SUM, Graph, Group, Scaled, Sums
from ...graph.intervals import EVERYTHING, INF
from ...graph.kinds import Comparison, Extreme, Operation, UnaryFunction
from ...graph.operations import ABS, BRANCH, EXP, LOG, POWER, PRODUCT, QUOTIENT, ROOT, SQUARE
from ...graph.passes.convexity import Convexity
from ...graph.passes.guards import Guards
from ...graph.propagation import padded
from ...linalg.vectors import Indices, Mask, Vector, accumulate, runs
from ...nlp.problem import Problem
from ...nlp.search.conditions import ALWAYS, Conditions
from ...nlp.search.curves import POINTS, Curves
from ...nlp.search.terms import Guarding, Terms
from ..derivatives.functions import TapeFunctions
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
        self._ties = [Scaled.numbers(np.zeros(0))]  # These further rows must be 0.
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
        draft, rows = self._draft, self._copied(self._graph.outputs.take(chosen))
        owners, terms = self._opened(rows, integers)
        is_term = draft.counts[terms.nodes] > 0
        is_joined = is_term & kept_whole[chosen][owners]
        joined = draft.add_up(Sums(owners, terms).take(is_joined), len(rows.nodes))
        self._split_norms(np.unique(terms.nodes[draft.is_a(terms.nodes, ROOT) & ~is_joined]))
        terms.put(own := is_term & ~is_joined, self._named(self._of_one_column(terms.take(own))))
        joined.put(own := joined.nodes != ONE, self._named(joined.take(own)))
        others = draft.add_up(Sums(owners, terms).take(~is_joined), len(rows.nodes))
        self.rows.put(chosen, draft.plus(others, joined))

    def _of_one_column(self, terms: Scaled) -> Scaled:
        """Name the linear operand of each function that always bends one way, which makes it a curve."""
        draft = self._draft
        for operation in list(draft.operations):
            if isinstance(operation, UnaryFunction) and operation.curvature(EVERYTHING):
                (own,) = draft.is_a(terms.nodes, operation).nonzero()
                owners, (parts, _) = draft.linear_forms(draft.operand(terms.nodes[own], 0))
                is_linear = accumulate(owners, draft.counts[parts], len(own)) == 0
                if len(own := own[is_linear & (accumulate(owners, parts != ONE, len(own)) > 1)]):
                    operands = self._named(draft.operand(terms.nodes[own], 0))
                    terms.put(own, draft.as_given(operation, operands).times(terms.weights[own]))
        return terms

    def _split_norms(self, roots: Indices) -> None:
        """Tie each root t of a sum of squares u² to the sum of the convex terms u²/t, which it equals.

        Their tangents close in on a cone far sooner than its own (Vielma et al., 2017).
        """
        draft = self._draft
        owners, parts = draft.linear_forms(draft.operand(roots, 0))
        is_square = (draft.is_a(parts.nodes, SQUARE) | (parts.nodes == ONE)) & (parts.weights > 0)
        counts = np.bincount(owners, minlength=len(roots))
        is_norm = (accumulate(owners, is_square, len(roots)) == counts) & (counts > 2)
        if not is_norm.any():
            return
        owners, parts = (is_norm.cumsum() - 1)[owners[is_norm[owners]]], parts.take(is_norm[owners])
        norms = self._named(Scaled.of(roots[is_norm]))
        shares = self._named(draft.as_given(QUOTIENT, parts, norms.take(owners)))
        self._ties.append(draft.minus(draft.add_up(Sums(owners, shares), len(norms.nodes)), norms))

    def _copied(self, expressions: Scaled) -> Scaled:
        return expressions.within(self._draft.images(self._graph.part(expressions)))

    def _opened(self, rows: Scaled, integers: Mask) -> Sums:
        """Return the terms of the rows, with a name for each of their `_brackets`."""
        is_bracket = self._brackets(rows, integers)
        owners, terms = self._draft.linear_forms(rows, is_bracket)
        terms.put(own := is_bracket[terms.nodes], self._named(terms.take(own)))
        self._whole = np.concatenate([self._whole, terms.nodes[own]])
        return Sums(owners, terms)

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

    def name_factors(self, chosen: Mask, integers: Mask, facts: Convexity | None) -> None:
        """Make each name in the chosen rows a product of two columns, or a function of a single one.

        `facts` are those of the graph, which only a linear one does without.
        """
        draft, graph = self._draft, self._graph.part(self._graph.outputs.take(chosen))
        closed = [own for own in graph.operations if _is_opaque(own)]
        reached = np.flatnonzero(graph.reached(graph.outputs.nodes, *closed))
        graph.groups = [group for _, group in graph.grouped(reached)]
        images = draft.images(graph, rewrite=functools.partial(self._factored, facts))
        rows = graph.outputs.within(images)
        self.rows.put(chosen, draft.add_up(self._opened(rows, integers), len(rows.nodes)))
        if facts and len((bent := _bent_terms(graph, facts)).nodes):
            self._ties.append(draft.minus(self._named(self._copied(bent)), bent.within(images)))

    def _factored(self, facts: Convexity | None, group: Group) -> Scaled:
        operation, own = group.operation, Scaled.of(group.nodes)
        if operation is SUM:
            return self._draft.copy_of(group)
        if _is_opaque(operation):
            return self._by_its_range(own)
        args = group.by_operand()
        if operation is PRODUCT:
            return self._product(*args)
        if operation is QUOTIENT:
            return self._quotient(*args)
        if isinstance(operation, Extreme):
            return self._extreme(operation.side, args)
        if operation is not POWER:
            return self._curve(operation, *args)
        assert facts
        return by_cases(
            (*args, own),
            (args[1].nodes == ONE, lambda a, k, _: self._curve(POWER, a, k)),
            # A negative base has no logarithm, but it has whole powers.
            (
                facts.of(self._graph.operand(own.nodes, 0)).low < 0,
                lambda *e: self._by_its_range(e[2]),
            ),
            (True, lambda a, k, _: self._curve(EXP, self._product(k, self._curve(LOG, a)))),
        )

    def _by_its_range(self, terms: Scaled) -> Scaled:
        """Name terms that have no linear estimators. Nothing is known of one that holds a call."""
        graph = self._graph
        calls = [own for own in graph.operations if isinstance(own, Call)]
        owners, below = graph.below_each(terms.nodes)
        has_call = accumulate(owners, graph.is_a(below, *calls), len(terms.nodes)) > 0
        return by_cases(
            (terms,),
            (has_call, lambda own: self._unknown(len(own.nodes))),
            (True, lambda own: self._named(self._copied(own))),
        )

    def _quotient(self, a: Scaled, b: Scaled) -> Scaled:
        """Return q = a/b as a times 1/b. The tie q b = a adds estimators that are often tighter."""
        q = self._product(a, self._curve(POWER, b, Scaled.numbers(np.full(len(b.nodes), -1.0))))
        if (own := a.nodes != ONE).any():
            self._ties.append(
                self._draft.minus(self._product(q.take(own), b.take(own)), a.take(own))
            )
        return q

    def _extreme(self, side: int, args: list[Scaled]) -> Scaled:
        """Return the largest operand or the least, by max(a, b) = (a + b + |a - b|)/2."""
        if len(args) == 1:
            return args[0]
        a, b = (self._extreme(side, half) for half in (args[::2], args[1::2]))
        return self._draft.plus(a, b, self._curve(ABS, self._draft.minus(a, b)).times(side)).times(
            0.5
        )

    def _curve(self, operation: Operation, *args: Scaled) -> Scaled:
        """Return the name of a function. An operand with several columns gets a name first."""
        for arg in args:
            owners, terms = self._draft.linear_forms(arg)
            is_long = accumulate(owners, terms.nodes != ONE, len(arg.nodes)) > 1
            arg.put(is_long, self._named(arg.take(is_long)))
        return by_cases(
            args,
            (args[0].nodes == ONE, functools.partial(self._draft.apply, operation)),
            (True, lambda *args: self._named(self._draft.as_given(operation, *args))),
        )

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

    def terms(self, problem: Problem, guards: Guards, values: Vector, incomplete: Mask) -> Terms:
        """Return the named rows. The guards become the first names."""
        draft, count, conditions = self._draft, len(guards.ranges[0]), problem.conditions
        first, width = len(self._graph.leaves) - count, len(problem.start)
        own_ties = problem.own_rows + np.unique(guards.owners, return_index=True)[1]
        operands = draft.linear_forms(self.rows.take(own_ties))
        operands = operands.take(operands.terms.nodes != draft.leaves[first + operands.owners])
        self._meanings.insert(0, draft.add_up(operands, count))
        # A linear model gets an idle name, so that it needs no case of its own.
        is_idle = len(draft.leaves) == first and not incomplete.any()
        unknown = self._unknown(int(incomplete.sum()) + is_idle)
        if incomplete.any():
            own = np.flatnonzero(incomplete)
            self.rows.put(own, draft.plus(self.rows.take(own), unknown))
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
        is_guard, ties = np.arange(len(names.nodes)) < count, draft.minus(meanings, names)
        is_known = (meanings.nodes != ONE) & ~is_guard
        rows = Scaled.joined([self.rows, *self._ties, ties.take(is_known & is_linear)])
        owners, (nodes, weights) = draft.linear_forms(rows)
        shape, is_entry = (len(rows.nodes), len(columns)), column_of[nodes] >= 0
        outputs = Scaled.joined([rows, ties.take(is_known & ~is_linear)])
        lower, upper = (padded(side, len(outputs.nodes), 0.0) for side in problem.limits)
        if conditions:
            off, by_row = conditions.off, np.concatenate([conditions.by_row, guards.conditions])
            sums = Sums(off.owners, Scaled(draft.leaves[self._columns[off.columns]], off.slopes))
            outputs = Scaled.joined([outputs, draft.add_up(sums, len(off.upper))])
            lower, upper = (
                padded(lower, len(outputs.nodes), -INF),
                padded(upper, len(outputs.nodes), INF),
            )
            conditions = Conditions(padded(by_row, len(rows.nodes), ALWAYS), off)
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
            _curves(draft, meanings, column_of[names.nodes], column_of),
            column_of[self._whole],
            column_of[names.nodes[~is_known & ~is_guard & (not is_idle)]],
            conditions,
            Guarding(column_of[names.nodes[:count]], guards.ranges, guards.owners),
        )


def _is_opaque(operation: Operation) -> bool:
    """Return whether a relaxation can learn nothing from an operation's operands."""
    return operation is BRANCH or isinstance(operation, (Call, Comparison))


def _bent_terms(graph: Graph, facts: Convexity) -> Scaled:
    """Return the terms of the rows that are convex or concave, but no function of a linear operand.

    The factors of such a term, as of x log x or a norm, say less than its own tangents do.
    """
    terms = Scaled.of(np.unique(graph.linear_forms(graph.outputs).terms.nodes))
    own, first, last = (
        facts.of(one) for one in (terms, *(graph.operand(terms.nodes, k) for k in (0, 1)))
    )
    is_plain = (first.degree <= 1) & ((graph.counts[terms.nodes] == 1) | (last.degree == 0))
    is_plain |= graph.is_a(terms.nodes, QUOTIENT) & (first.degree == 0) & (last.degree <= 1)
    return terms.take((own.degree > 1) & (own.convex != own.concave) & ~is_plain)


def _curves(draft: Draft, meanings: Scaled, names: Indices, column_of: Indices) -> Curves:
    """Return the names that are one function of the table, of a single column."""
    nodes, count = meanings.nodes, len(names)
    exponents = np.where(draft.is_a(nodes, POWER), draft.operand(nodes, 1).value(), 1.0)
    unary = [own for own in draft.operations if own.arity == 1 and not isinstance(own, Call)]
    is_curve = draft.is_a(nodes, POWER, *unary) & ~np.isnan(exponents)
    owners, (parts, weights) = draft.linear_forms(draft.operand(nodes, 0).times(1.0 * is_curve))
    moves, arguments = parts != ONE, np.full(count, -1)
    arguments[owners[moves]] = column_of[parts[moves]]
    factors, shifts = (accumulate(owners, weights * own, count) for own in (moves, ~moves))
    kept = np.flatnonzero((accumulate(owners, moves, count) == 1) & (arguments >= 0))
    kept = kept[draft.codes[nodes[kept]].argsort(kind="stable")]
    codes, firsts = np.unique(draft.codes[nodes[kept]], return_index=True)
    spans = map(slice, firsts.tolist(), [*firsts[1:].tolist(), len(kept)])
    groups = list(zip((draft.operations[code] for code in codes), spans, strict=True))
    functions = functools.partial(_at_points, groups, exponents[kept])
    return Curves(
        names[kept],
        arguments[kept],
        factors[kept],
        shifts[kept],
        exponents[kept],
        groups,
        functions,
    )


def _at_points(groups: list[tuple[Operation, slice]], exponents: Vector) -> TapeFunctions:
    """Return the functions of some curves, with `POINTS` operands of its own for each."""
    draft = Draft(count := POINTS * len(exponents))
    places, outputs = np.arange(count).reshape(POINTS, -1), Scaled.numbers(np.zeros(count))
    for operation, span in groups:
        own = places[:, span].ravel()
        args = Scaled.of(draft.leaves[own]), Scaled.numbers(np.tile(exponents[span], POINTS))
        outputs.put(own, draft.apply(operation, *args[: operation.arity]))
    return functions_of(draft.part(outputs), np.zeros(0), places.ravel())
