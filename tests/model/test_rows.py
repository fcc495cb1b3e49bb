"""Every kind of row that Pyomo's NL writer takes. In each model x = (1, 3), and the dual is -4."""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
import scipy.sparse as sp
from models import make, near, run, solve, values
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.repn.beta.matrix import compile_block_linear_constraints


def free(*rows):
    return make([0, 0], lambda x, y: (x - 3) ** 2 + (y - 3) ** 2, *rows)


@pytest.mark.parametrize("matrix", [np.eye(2), sp.eye(2, format="csr")])
def test_kernel_matrix_with_a_free_row(matrix):
    b = pmo.block()
    b.x = pmo.variable_list(pmo.variable(value=0) for _ in range(2))
    b.rows = pmo.matrix_constraint(matrix, ub=np.array([1, np.inf]), x=b.x)
    b.linear = pmo.linear_constraint(list(b.x), [1, 1])
    b.f, b.dual = (
        pmo.objective(sum((x - 3) ** 2 for x in b.x)),
        pmo.suffix(direction=pmo.suffix.IMPORT),
    )
    solve(b)
    assert [*(x.value for x in b.x), b.dual[b.rows[0]]] == near([1, 3, -4])


def test_matrix_constraint():
    m = free()
    m.rows = MatrixConstraint([1, 1], [0, 1], [0, 1, 2], [None] * 2, [1, None], list(m.x.values()))
    solve(m)
    assert [*values(m), m.dual[m.rows[0]]] == near([1, 3, -4])


def test_compiled_linear_rows():
    m = free(lambda x, y: [x <= 1])
    compile_block_linear_constraints(m, "rows")
    solve(m)
    assert [*values(m), m.dual[m.rows[0]]] == near([1, 3, -4])


def test_rows_without_bounds_or_variables():
    m = free(lambda x, y: [x <= 1, x * y <= float("inf"), pyo.Constraint.Feasible])
    solve(m)
    assert [*values(m), m.dual[m.c[0]]] == near([1, 3, -4])
    m.never = pyo.Constraint(expr=0 * m.x[0] ** 2 >= 1)
    assert "never: violated" in run(m).solver.message


def test_an_integer_argument_stays_one():
    m = make([0.0])
    m.k = pyo.Param(initialize=1, mutable=True)
    m.table = pyo.ExternalFunction(lambda j, k, x: (x - [1, 2, 4][j] - [1, 2, 4][k]) ** 2)
    m.f = pyo.Objective(expr=m.table(2, m.k, m.x[0]))
    solve(m)
    assert values(m) == near([6])
