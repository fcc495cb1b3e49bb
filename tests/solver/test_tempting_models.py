"""Models that invite a wrong verdict, a wrong dual or a missing explanation."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import run
from pyomo.core.expr.calculus.derivatives import differentiate
from scipy.optimize import linprog

import pyomo_golikov


def fit_with_rows(n):
    t = np.linspace(0, 4, n)
    y = (3 * np.exp(-0.7 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=n)).tolist()
    t, m = t.tolist(), pyo.ConcreteModel()
    m.a, m.k, m.c, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var(), pyo.Var(range(n))
    m.law = pyo.Constraint(range(n), rule=lambda m, i: m.y[i] == m.a * pyo.exp(-m.k * t[i]) + m.c)
    m.sse = pyo.Objective(expr=sum((m.y[i] - y[i]) ** 2 for i in range(n)))
    return m


def callback(f, start, bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), bounds=bounds, initialize=dict(enumerate(start)))
    m.f = pyo.ExternalFunction(f)
    m.o = pyo.Objective(expr=m.f(*m.x.values()))
    return m


def convex_relu_net(seed, n, width):
    """A net with positive output weights, and its least value on [-3, 3]^n by an LP."""
    rng = np.random.default_rng(seed)
    W, b, c = rng.normal(size=(width, n)), rng.normal(size=width), rng.uniform(0.2, 1, width)
    bounds = [(-3, 3)] * n + [(0, None)] * width
    least = linprog(
        np.r_[np.zeros(n), c], A_ub=np.c_[W, -np.eye(width)], b_ub=-b, bounds=bounds
    ).fun
    return lambda *x: float(c @ np.maximum(W @ np.array(x) + b, 0)), least


def solved_or_named(m, right, *words):
    """The right answer, or an honest end whose message names the cause."""
    results = run(m)
    said, ended = str(results.solver.message), str(results.solver.termination_condition)
    if not (ended == "optimal" and pyo.value(m.o) == pytest.approx(right, rel=1e-5, abs=1e-5)):
        assert ended != "infeasible" and any(word in said for word in words), said


def test_a_redundant_balance_does_not_freeze_the_design_variable():
    """The total balance repeats the others, so 4 equalities meet 4 Vars, but `size` is free.

    By hand: b = 3, size = 2 b = 6, cost = 10 + 3 + 7 + 12 = 32.
    """
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = (pyo.Var(bounds=(0, None), initialize=1) for _ in range(3))
    m.size = pyo.Var(bounds=(0, 100), initialize=50)
    m.feed = pyo.Constraint(expr=m.a == 10)
    m.top = pyo.Constraint(expr=m.b == 0.3 * m.a)
    m.bottom = pyo.Constraint(expr=m.c == 0.7 * m.a)
    m.total = pyo.Constraint(expr=m.b + m.c == m.a)
    m.holds = pyo.Constraint(expr=m.size >= 2 * m.b)
    m.cost = pyo.Objective(expr=m.a + m.b + m.c + 2 * m.size)
    run(m)
    assert pyo.value(m.cost) == pytest.approx(32, rel=1e-6)


def test_a_start_on_a_pole_at_a_bound_is_no_root():
    """X²/(1 - X)² = 4 gives X = 2/3. Beside the pole, a huge slope must not excuse the violation."""
    m = pyo.ConcreteModel()
    m.X = pyo.Var(bounds=(0, 1), initialize=1)
    m.equilibrium = pyo.Constraint(expr=m.X**2 / (1 - m.X) ** 2 == 4)
    run(m)
    assert m.X.value == pytest.approx(2 / 3, rel=1e-6)


def test_a_param_exponent_of_1_does_not_make_a_concave_objective_convex():
    """x (1 - x) on [0, 2] is concave, with local minima 0 at x = 0 and -2 at x = 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2), initialize=0.1)
    m.order = pyo.Param(initialize=1, mutable=True)
    m.rate = pyo.Objective(expr=m.x * (1 - m.x) ** m.order)
    results = run(m, starts=16)
    assert not results.golikov.convex
    assert pyo.value(m.rate) == pytest.approx(-2, rel=1e-6)


def test_a_var_with_equal_bounds_gets_its_multiplier_from_a_row_that_became_a_bound():
    """x = 3 cap, so f = -log(3 cap) and df/dcap = -1/2."""
    m = pyo.ConcreteModel()
    m.cap = pyo.Var(bounds=(2, 2))
    m.x = pyo.Var(bounds=(0.1, None), initialize=1)
    m.limit = pyo.Constraint(expr=m.x <= 3 * m.cap)
    m.f = pyo.Objective(expr=-pyo.log(m.x))
    m.ipopt_zL_out, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    run(m)
    assert m.ipopt_zL_out[m.cap] + m.ipopt_zU_out[m.cap] == pytest.approx(-0.5, rel=1e-5)


def test_a_fit_goes_on_from_a_squared_parameter_that_is_nearly_0():
    """The best constant, the mean, already gives 1.7571; Ipopt ends there, and a line gives 0.0071."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=1e-12), pyo.Var(initialize=10)
    data = [5.0, 5.2, 5.5, 5.8, 6.0, 6.2, 6.5]
    m.sse = pyo.Objective(expr=sum((m.a**2 * t + m.b - y) ** 2 for t, y in enumerate(data)))
    run(m)
    assert pyo.value(m.sse) < 1.7572


def test_nearly_parallel_rows_are_not_proved_to_conflict():
    """y = 2e6, x = y + 1 lies within the bounds and meets both rows, the second to rounding;
    y = 4e6 meets them with room. Ipopt also fails, but only says "locally infeasible"."""
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(bounds=(0, 1e9), initialize=0) for _ in range(2))
    m.ahead = pyo.Constraint(expr=m.x - m.y >= 1)
    m.ratio = pyo.Constraint(expr=m.x <= (1 + 5e-7) * m.y)
    m.f = pyo.Objective(expr=m.x**4 + m.y**4)
    assert not run(m).golikov.explanation.proved


def test_shifted_steps_do_not_bounce_across_a_minimum():
    """The only minimum is x = 0. A step from x to about -x gains next to nothing."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 1), initialize=0.5)
    m.f = pyo.Objective(expr=pyo.log(m.x**2 + 1e-8))
    run(m)
    assert m.x.value == pytest.approx(0, abs=1e-6)


def test_a_point_with_weight_0_inside_its_square_is_no_degree_of_freedom():
    """The textbook value for the four points that count. With w * r**2 the product gives it too."""
    m, data = pyo.ConcreteModel(), [1.0, 2.0, 4.0, 5.0, 0.0, 0.0, 0.0]
    m.mean = pyo.Var(initialize=0)
    m.w = pyo.Param(range(7), mutable=True, initialize=lambda m, i: float(i < 4))
    m.sse = pyo.Objective(expr=sum((m.w[i] * (m.mean - y)) ** 2 for i, y in enumerate(data)))
    run(m)
    assert pyomo_golikov.covariance(m, [m.mean])[0, 0] == pytest.approx(
        np.var(data[:4], ddof=1) / 4
    )


@pytest.mark.filterwarnings("error")
def test_covariance_gives_no_numpy_warning():
    """The data point t = 0 gives a slope of 0, which must not be divided by."""
    m = fit_with_rows(20)
    run(m)
    assert (pyomo_golikov.covariance(m, [m.a, m.k]).diagonal() > 0).all()


def test_a_small_infeasible_lp_is_called_infeasible():
    """x = 2 forces y <= 5 and y >= 5.005. HiGHS and Ipopt say infeasible."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.c = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.ConstraintList()
    for row in (
        2 * m.x >= 4,
        (-7, -3 * m.x, -5),
        -3 * m.x == -6,
        (1, m.x, 3),
        2 * m.x - 3 * m.y >= -11,
        0.5 * m.x + 2 * m.y >= 11.01,
    ):
        m.c.add(row)
    m.f = pyo.Objective(expr=-m.x + 0.5 * m.y)
    assert run(m).solver.termination_condition == pyo.TerminationCondition.infeasible


@pytest.mark.parametrize("switch", ["param", "fixed", "bounds"])
def test_a_term_that_is_switched_off_proves_nothing(switch):
    """fbbt imposes the domain of sqrt in 0 * sqrt(x), which docs/rewrites.md counts as 0."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-10, 3), initialize=1)
    m.p = pyo.Param(initialize=0, mutable=True) if switch == "param" else pyo.Var(bounds=(0, 0))
    if switch == "fixed":
        m.p.fix(0)
    m.c = pyo.Constraint(expr=m.x**2 + m.p * pyo.sqrt(m.x) >= 16)
    m.o = pyo.Objective(expr=(m.x - 1) ** 2)
    results = run(m)
    assert not results.golikov.explanation.proved, results.solver.message
    assert m.x.value == pytest.approx(-4)


def test_a_fit_heeds_the_absolute_limits():
    m = pyo.ConcreteModel()
    m.a, m.k = pyo.Var(initialize=1e3), pyo.Var(initialize=0.1)
    data = [(t, 4e3 * np.exp(-0.4 * t) + 900 * np.sin(7 * t)) for t in range(12)]
    m.sse = pyo.Objective(expr=sum((m.a * pyo.exp(-m.k * t) - float(y)) ** 2 for t, y in data))
    pyo.assert_optimal_termination(run(m, tol=1e-4, dual_inf_tol=1e-3, acceptable_iter=0))
    assert max(map(abs, differentiate(m.sse.expr, wrt_list=[m.a, m.k]))) <= 1e-3


def test_a_feasible_start_is_not_given_up_for_a_worse_point():
    """The start costs 1. Beyond the jump lies a local minimum of 10."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.5)
    m.cost = pyo.Objective(expr=(m.x - 1.5) ** 2 + 10 * pyo.floor(m.x))
    run(m)
    assert pyo.value(m.cost) <= 1


def test_a_step_of_rounding_size_does_not_climb_a_jump():
    """The cost falls to 6 as x nears 2 from below, and is 11 at 2. It has no minimum there."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.5)
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + 5 * pyo.floor(m.x))
    assert "floor(x)" in run(m).solver.message
    assert pyo.value(m.cost) <= 6 + 1e-6


def test_a_constant_objective_is_named():
    """The table is looked up while the model is built, so the objective is a number by mistake."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 6), initialize=1), pyo.Var(bounds=(0, 6), initialize=5)
    m.c = pyo.Constraint(expr=m.a + m.b <= 9)
    m.o = pyo.Objective(expr={(1, 5): 29.5, (4, 1): 4.0}[m.a.value, m.b.value])
    r = run(m)
    assert "is constant" in r.solver.message


def test_the_kink_of_a_relu_net_in_a_callback_is_named():
    f, least = convex_relu_net(0, 3, 16)
    solved_or_named(callback(f, [2, 2, 2], (-3, 3)), least, "kink", "smooth")


def test_the_knot_of_an_interpolating_callback_is_named():
    solved_or_named(
        callback(lambda x: np.interp(x, [0, 2, 5, 7, 10], [9, 4, 1.5, 3, 8]), [1], (0, 10)),
        1.5,
        "kink",
        "smooth",
    )


def test_a_model_with_jumps_and_a_feasible_start_is_not_called_infeasible():
    buy, sell = [0.2, 0.5, 0.4], [0.9, 1.0, 2.0]  # best: buy 20, sell 5, sell 15
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(0, 2)
    m.c, m.d, m.e = (pyo.Var(m.T, bounds=(0, u), initialize=0) for u in (20, 15, 120))
    m.on, m.off = pyo.Var(m.T, initialize=0), pyo.Var(m.T, initialize=0)
    m.k = pyo.ConstraintList()
    for t in m.T:
        m.k.add(m.e[t] == (m.e[t - 1] if t else 0) + m.c[t] - m.d[t])
        m.k.add(m.on[t] == pyo.Expr_if(m.c[t] > 0, 1, 0))
        m.k.add(m.off[t] == pyo.Expr_if(m.d[t] > 0, 1, 0))
        m.k.add(m.on[t] + m.off[t] <= 1)
    m.o = pyo.Objective(
        expr=sum(sell[t] * m.d[t] - buy[t] * m.c[t] for t in m.T), sense=pyo.maximize
    )
    solved_or_named(m, 15 * 2.0 + 5 * 1.0 - 20 * 0.2, "jump")


def test_the_root_of_a_semidefinite_form_is_convex_enough_for_a_proof():
    C = np.array([[0.04, 0.018, 0.01], [0.018, 0.09, 0.02], [0.01, 0.02, 0.06]])
    assert np.linalg.inv(C).sum() ** -0.5 > 0.16  # the least volatility, even with short sales
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(3), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.risk = pyo.Constraint(
        expr=pyo.sqrt(sum(C[i, j] * m.w[i] * m.w[j] for i in m.w for j in m.w)) <= 0.1
    )
    m.o = pyo.Objective(expr=0.05 * m.w[0] + 0.09 * m.w[1] + 0.07 * m.w[2], sense=pyo.maximize)
    r = run(m)
    assert r.golikov.explanation.proved, r.solver.message


def test_a_callback_that_is_flat_around_the_answer_is_named():
    m = callback(lambda x, y: (round(x) - 7) ** 2 + (round(y) - 13) ** 2, [2, 4], (0, 20))
    r = run(m)
    said = str(r.solver.message)
    assert pyo.value(m.o) == 0 or any(w in said for w in ("jump", "steps", "flat")), (
        pyo.value(m.o),
        said,
    )


def test_a_callback_may_return_an_array_of_one():
    m = callback(lambda x: np.array([(x - 1) ** 2 + 2]), [3], (0, 10))
    pyo.assert_optimal_termination(run(m))
    assert m.x[0].value == pytest.approx(1, abs=1e-5)
