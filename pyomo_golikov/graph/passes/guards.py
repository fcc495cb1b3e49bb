"""Keeps a term that need only be defined under some condition from confining its variables.

Such a term gets a new leaf, its guard, in the place of an operand that can leave the domain. A tie says
that the two are equal, and has the term's own condition. Without that condition, the guard is free.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...linalg.vectors import Indices, Mask
from .. import intervals as iv
from ..canonical import Canonical
from ..graph import ONE, Graph, Group, Scaled
from ..intervals import EVERYTHING, Range
from ..operations import BRANCH


class Guards(NamedTuple):
    """The last leaves of the graph are the guards, and its last outputs are the ties, operand - guard."""

    graph: Graph
    ranges: Range  # Each guard may keep to this range.
    owners: Indices  # This array and the next go by tie. This one has the guard.
    conditions: Indices


def guarded(graph: Graph, ranges: Range, conditions: Indices) -> Guards:
    """Guard the outputs whose `conditions` are not negative. The `ranges` go by node."""
    is_safe = graph.reached(graph.outputs.nodes[conditions < 0], BRANCH)
    places, rests = np.full(graph.size, -1), np.zeros((2, graph.size))
    for group in graph.groups:
        if group.operation.arity in (1, 2) and not is_safe[group.nodes].all():
            place, may_leave, rests[:, group.nodes] = _against_the_domain(group, ranges)
            places[group.nodes[may_leave & ~is_safe[group.nodes]]] = place
    (rows,) = (conditions >= 0).nonzero()
    users, below = graph.below_each(
        graph.outputs.nodes[rows[: len(rows) * (places.max() >= 0)]], BRANCH
    )
    pairs = np.unique((conditions[rows[users]] * graph.size + below)[places[below] >= 0])
    nodes, owners = np.unique(pairs % graph.size, return_inverse=True)
    if not len(nodes):
        return Guards(graph, tuple(rests[:, nodes]), owners, owners)
    draft, guard_of = Canonical(len(graph.leaves)), np.full(graph.size, ONE)
    guard_of[nodes] = (guards := draft.new_leaves(len(nodes))).nodes

    def rewrite(group: Group) -> Scaled:
        (own,) = guard_of[group.nodes].nonzero()
        if len(own):
            edges = own * group.operation.arity + places[group.nodes[own]]
            group.edges.terms.put(edges, Scaled.of(guard_of[group.nodes[own]]))
        return draft.copy_of(group)

    images = draft.images(graph, rewrite=rewrite)
    ties = draft.minus(graph.operand(nodes, places[nodes]).within(images), guards).take(owners)
    outputs = Scaled.joined([graph.outputs.within(images), ties])
    return Guards(draft.part(outputs), tuple(rests[:, nodes]), owners, pairs // graph.size)


def _against_the_domain(group: Group, ranges: Range) -> tuple[int, Mask, Range]:
    """Return the place of the limited operand, whether it can leave the domain, and a range for its guard."""
    args = [
        iv.between(*(iv.times(weights, side[nodes]) for side in ranges))
        for nodes, weights in group.by_operand()
    ]
    (least, most), has_ends, has_pole, place = group.operation.domain(*args)
    low, high = args[place]
    is_on_an_end = np.isfinite(least) & ((low == least) | ((high == most) & np.isfinite(most)))
    may_leave = (low < least) | (high > most) | (is_on_an_end & np.logical_not(has_ends))
    may_leave |= has_pole & (low <= 0) & (high >= 0)
    has_room = np.maximum(low, least) < np.minimum(high, most)  # The guard needs a defined value.
    return place, may_leave, iv.where(has_room, iv.outwards((low, high)), EVERYTHING)
