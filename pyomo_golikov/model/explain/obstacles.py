"""Says what has kept a search from proving its answer."""

from __future__ import annotations

import numpy as np

from ...expressions.terms.external import Call
from ...nlp.result import Obstacle
from ...nlp.words import listing
from ..compiled import CompiledModel


def obstacle_in_words(compiled: CompiledModel, obstacle: Obstacle) -> str:
    """Return a clause that names the term or the Vars, or "" if nothing is known to be to blame."""
    components, variables = compiled.components, compiled.variables
    graph = compiled.structure.written(np.arange(compiled.own_rows))
    if calls := [own.name for own in graph.operations if isinstance(own, Call)]:
        return (
            f"nothing is known of the range of the external function {listing(sorted(set(calls)))}"
        )
    if components.grey_boxes:
        boxes = [box.block for box in components.grey_boxes]
        return f"nothing is known of the range of the grey box {listing(boxes)}"
    if components.complementarities:
        return (
            f"no bound takes account of the complementarity {listing(components.complementarities)}"
        )
    if loose := [variables[k] for k in obstacle.loose.tolist() if k < compiled.own_columns]:
        return f"the nonlinear terms need both bounds on {listing(loose)}"
    if narrow := [f"{variables[k].name} = {obstacle.x[k]:.6g}" for k in obstacle.narrow.tolist()]:
        return f"some term has a pole or a jump near {listing(narrow)}"
    return ""
