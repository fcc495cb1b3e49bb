"""Finds the residuals of a sum of squares."""

from __future__ import annotations

import numpy as np

from ...linalg.vectors import Indices, Vector
from ..canonical import Canonical
from ..graph import ONE, SUM, Graph, Scaled
from ..operations import POWER, PRODUCT, QUOTIENT, SQUARE


def squares_in(graph: Graph, values: Vector) -> tuple[Scaled, Vector, Indices] | None:
    """Return the residuals of the one output, their weights, and the leaves that are added to them.

    The graph is that of the model as it is written, and `values` has its data. A residual counts as
    often as it is written, even if it is constant, since each is a measurement.
    """
    images = Canonical(len(graph.leaves)).images(graph, values)
    shares, residuals, weights = np.zeros(graph.size), [], []  # The shares go by node.
    shares[graph.outputs.nodes] = graph.outputs.weights
    is_term = np.arange(graph.size) == graph.outputs.nodes[0]
    for group in reversed(graph.groups):
        operation, nodes, (owners, terms) = group
        if not (is_own := is_term[nodes]).any():
            continue
        slopes, is_passed = terms.weights, is_own[owners]
        if operation is not SUM:
            given = group.by_operand()
            a, b = given[0].within(images), given[-1].within(images)
            is_square = is_own & (operation is SQUARE or (operation is POWER and b.value() == 2))
            factors = np.ones(len(nodes))
            if operation is PRODUCT:
                is_square = (
                    is_own & (a.nodes == b.nodes) & ((a.nodes != ONE) | (a.weights == b.weights))
                )
                factors = np.where(a.weights == b.weights, 1.0, b.weights / a.weights)
            residuals.append(given[0].take(is_square))
            weights.append((shares[nodes] * factors)[is_square])
            # A constant factor passes the node's share on to the other operand.
            passed = np.full((len(nodes), len(given)), np.nan)
            if operation is PRODUCT or operation is QUOTIENT:
                passed[:, 0] = b.value() if operation is PRODUCT else 1 / b.value()
                passed[:, 1] = np.where(
                    (b.nodes == ONE) | (operation is QUOTIENT), np.nan, a.value()
                )
            is_own &= ~is_square
            if (is_own & np.isnan(passed).all(axis=1) & (images.nodes[nodes] != ONE)).any():
                return None
            slopes, is_passed = slopes * passed.ravel(), is_own[owners] & ~np.isnan(passed.ravel())
        is_term[terms.nodes[is_passed]] = True
        np.add.at(shares, terms.nodes[is_passed], (shares[nodes][owners] * slopes)[is_passed])
    if not sum(map(len, weights)):
        return None
    return Scaled.joined(residuals), np.concatenate(weights), np.flatnonzero(shares[graph.leaves])
