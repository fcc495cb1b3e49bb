"""States each Expr_if whose branches meet by a maximum, so that its kink can be lifted.

With the condition c <= 0 and u = max(c, 0), the choice between A and B is
A(c - u) + B(u) - A(0). Each branch is moved to that value of c by a variable in which c is linear.
"""

from __future__ import annotations

import numpy as np

from ...linalg.vectors import Indices, Vector
from ..canonical import Canonical, canonical
from ..graph import Graph, Group, Scaled
from ..operations import BRANCH, INEQUALITIES, MAX, QUOTIENT

JUMP = 1e-9  # Branches that differ by this share of their values do not meet.


def with_joined_branches(graph: Graph, data: Vector, point: Vector) -> Graph:
    """Return the canonical graph. Both vectors go by leaf, and `data` has NaN for each variable."""
    draft = Canonical(len(graph.leaves))

    def rewrite(group: Group) -> Scaled:
        found = draft.copy_of(group)
        if group.operation is not BRANCH:
            return found
        condition, then, otherwise = group.by_operand()
        (own,) = (
            draft.is_a(found.nodes, BRANCH) & draft.is_a(condition.nodes, *INEQUALITIES)
        ).nonzero()
        if not len(own):
            return found
        c = draft.minus(*(draft.operand(condition.nodes[own], k) for k in (0, 1)))
        leaves = _linear_leaves(canonical(draft.part(c), data))
        if not len(own := own[leaves > 0]):
            return found
        c, leaves, then, otherwise = (
            c.take(leaves > 0),
            leaves[leaves > 0],
            then.take(own),
            otherwise.take(own),
        )
        zero, one = (Scaled.numbers(np.full(len(own), value)) for value in (0.0, 1.0))
        slope = draft.minus(*(draft.substituted(c, leaves, end) for end in (one, zero)))

        def moved(branch: Scaled, by: Scaled) -> Scaled:
            there = draft.plus(Scaled.of(leaves), draft.apply(QUOTIENT, by, slope))
            return draft.substituted(branch, leaves, there)

        at_kink = [moved(branch, c.times(-1.0)) for branch in (then, otherwise)]
        a, b, here = (
            draft.part(Scaled.joined([*at_kink, found.take(own)])).evaluated(point).reshape(3, -1)
        )
        meets = np.abs(a - b) <= JUMP * (np.abs(a) + np.abs(b) + np.nan_to_num(np.abs(here)))
        u = draft.apply(MAX, c, zero)
        parts = (
            moved(then, u.times(-1.0)),
            moved(otherwise, draft.minus(u, c)),
            at_kink[0].times(-1.0),
        )
        found.put(own[meets], draft.plus(*parts).take(meets))
        return found

    return draft.part(graph.outputs.within(draft.images(graph, rewrite=rewrite)))


def _linear_leaves(graph: Graph) -> Indices:
    """Return by output a leaf that is one of its terms, and lies in no other. It is 0 if none does."""
    owners, (nodes, _) = graph.linear_forms(graph.outputs)
    is_leaf = graph.layers[nodes] == 0
    terms, below = graph.below_each(nodes[~is_leaf])
    is_leaf &= ~np.isin(owners * graph.size + nodes, owners[~is_leaf][terms] * graph.size + below)
    found = np.zeros(len(graph.outputs.nodes), np.intp)
    np.maximum.at(found, owners[is_leaf], nodes[is_leaf])
    return found
