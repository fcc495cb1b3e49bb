"""Problems written in NumPy, for the parts that need no Pyomo model."""

import numpy as np

from pyomo_golikov.methods.minimiser.form import Form
from pyomo_golikov.methods.minimiser.layout import Layout
from pyomo_golikov.nlp.problem import Problem
from pyomo_golikov.nlp.scales.scaling import unscaled


class Quadratics:
    """Row i is x'Q[i]x/2 + a[i]'x. Row 0 is the objective."""

    def __init__(self, q, a):
        self.q, self.a = np.array(q, float), np.array(a, float)
        self.jacobian_rows, self.jacobian_columns = np.indices(self.a.shape).reshape(2, -1)
        self.hessian_rows, self.hessian_columns = np.tril_indices(self.a.shape[1])
        self.nonlinear = self.q.any(axis=(1, 2))

    def at(self, x):
        return _At(self, x)


class _At:
    def __init__(self, rows, x):
        self.rows, self.x = rows, x
        self.values = rows.q @ x @ x / 2 + rows.a @ x

    def terms(self):
        return abs(self.rows.q) @ abs(self.x) @ abs(self.x) / 2 + abs(self.rows.a) @ abs(self.x)

    def jacobian(self):
        return (self.rows.q @ self.x + self.rows.a).ravel()

    strict_jacobian = jacobian

    def hessian(self, weights):
        return np.tensordot(weights, self.rows.q, 1)[np.tril_indices(len(self.x))]


def form_of(q, a, sides=(), lower=-np.inf, upper=np.inf):
    """`sides` holds (lower, upper) for each row after the objective."""
    functions = Quadratics(q, a)
    n = functions.a.shape[1]
    low, high = np.array([(-np.inf, np.inf), *sides], float).T.copy()
    problem = Problem(functions, 1.0, np.zeros(n), np.full(n, lower), np.full(n, upper), low, high)
    return Form(problem, Layout(problem), unscaled(problem))
