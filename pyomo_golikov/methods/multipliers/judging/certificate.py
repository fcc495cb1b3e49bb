"""Says whether the multipliers of a run show that no point nearby meets the rows."""

from __future__ import annotations

import numpy as np

from ....linalg.vectors import largest_at
from ....nlp.feasibility import CANCELLED, ROUNDING_DOUBT
from ...minimiser.form import Form
from ...minimiser.subproblem import Iterate

FAR = 1e4  # A certificate shows that no solution lies within this many times the size of x.


def is_certificate(form: Form, it: Iterate) -> bool:
    """Return whether y and z combine the linearised rows into one that fails far and wide (Farkas).

    A variable that began as a trace has a tiny unit, in which any slope looks flat. So one whose
    slopes do not cancel may move until it matters beside the other terms of its rows.
    """
    point, (rows, columns), terms = it.point, form.layout.jacobian, form.terms(it.point)[1]
    failure = it.y @ point.g - it.z @ it.d - ROUNDING_DOUBT * (np.abs(it.y) @ terms)
    slopes = np.abs(form.transposed_times(point, it.y) - form.bounds.force(it.z))
    cancel = slopes <= CANCELLED * largest_at(columns, point.jacobian * it.y[rows], form.n)
    beside = largest_at(columns, np.where(point.jacobian, terms[rows] / point.jacobian, 0), form.n)
    sizes = np.maximum(np.abs(point.x), ~cancel * np.minimum(beside, 1 / form.unit))
    return bool(failure > FAR * (slopes @ np.maximum(1.0, sizes)))
