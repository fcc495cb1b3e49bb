"""The paper's iterations against dense calculations from its formulas, and its theorems."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import HS71_OPTIMUM, hs71, make, near, run, solve, values
from scipy.optimize import minimize, root

from pyomo_golikov import OptionError, theorem3

LETTER = {"fixed_tau": True, "scaling": "none", "inner_tol": 1e-13, "keep_iterates": True}
A, B, TAU = np.array([[1.0, 1, 1], [1, -1, 2]]), np.array([1.0, 0.5]), 2.0
# φ_g, φ_gg and φ_gp, derived by hand.
PHI = {
    "phi1": lambda g, p: (p + g, 1 + 0 * g, 1 + 0 * g),
    "phi2": lambda g, p: (p - 1 + np.exp(g), np.exp(g), 1 + 0 * g),
    "phi3": lambda g, p: (
        p + np.arctan(g) * np.exp(-p * p) / np.pi,
        np.exp(-p * p) / np.pi / (1 + g * g),
        1 - 2 * p * np.arctan(g) * np.exp(-p * p) / np.pi,
    ),
}


def convex():
    return make(
        [0, 0, 0],
        lambda *x: sum(pyo.exp(v) - v + v * v / 2 for v in x),
        lambda *x: [sum(a * v for a, v in zip(A[i], x, strict=True)) == B[i] for i in (0, 1)],
    )


def dense_step(method, phi, p):
    def x_of(p):
        return root(
            lambda x: np.exp(x) - 1 + x + A.T @ phi(TAU * (A @ x - B), p)[0], np.zeros(3), tol=1e-14
        ).x

    x = x_of(p)
    g = A @ x - B
    slope, curvature, mixed = phi(TAU * g, p)
    D, identity = np.diag(TAU * curvature), np.eye(2)
    M = A @ np.linalg.solve(np.diag(np.exp(x) + 1) + A.T @ D @ A, A.T)
    if method == "newton":
        return p - np.linalg.solve((identity - D @ M) @ np.diag(mixed) - identity, slope - p)
    if method == "corrected":
        return slope + (np.linalg.inv(M) - D) @ g
    if method == "seidel":
        half = np.array([slope[0], p[1]])
        return np.array([slope[0], phi(TAU * (A @ x_of(half) - B), half)[0][1]])
    return slope


def multipliers(model, steps, **options):
    history = run(model, max_outer_iter=steps, **LETTER | options).golikov.history
    return np.array([step.p for step in history])


@pytest.mark.parametrize("phi", PHI)
@pytest.mark.parametrize("method", ["simple", "newton", "corrected", "seidel"])
def test_first_iterates_follow_the_formulas(method, phi):
    m = convex()
    found = multipliers(m, 2, method=method, phi_eq=phi, tau=TAU, p0=-0.2)
    first = dense_step(method, PHI[phi], np.full(2, -0.2))
    assert found[1] == near(first, 1e-9)
    assert [-m.dual[c] for c in m.c.values()] == near(dense_step(method, PHI[phi], first), 1e-9)


@pytest.mark.parametrize("phi", ["phi4", "phi5"])
def test_inequality_multipliers_are_updated_by_phi_g(phi):
    m = make([0.0], lambda x: (x - 3) ** 2, lambda x: [x <= 1, x >= -1])
    history = run(m, phi=phi, h=0.5, tau=TAU, max_outer_iter=4, **LETTER).golikov.history
    for step, following in zip(history, history[1:], strict=False):
        t = TAU * np.array([step.x[0] - 1, -1 - step.x[0]])
        printed = np.where(t > 0, 1 + 1.5 * t + 1.5 * 2.5 * t * t / 2, (1 + abs(t)) ** -1.5)
        slope = 4 * np.maximum(t, 0) ** 3 + step.p * (np.exp(t) if phi == "phi4" else printed)
        assert following.p == near(slope, 1e-10)
        assert 2 * (step.x[0] - 3) + slope[0] - slope[1] == near(0, 1e-10)


def test_the_default_updates_by_phi_g_too():
    m = make([0.0, 0.0], lambda x, y: x * x + y * y, lambda x, y: [x + y == 2])
    first, second = solve(m, keep_iterates=True, p0=1e3).golikov.history[:2]
    assert second.p[0] == near(first.p[0] + first.tau * (first.x.sum() - 2), 1e-3)
    assert second.p[0] == near(-2 + 1002 / (1 + first.tau), 1e-6)  # Theorem 3 with μ = 1.


def quadratic(c):
    return make([1.0, 0.0], lambda x, y: (x * x + c * y * y) / 2, lambda x, y: [y == 1])


@pytest.mark.parametrize(
    "c, tau, rate, threshold", [(1, 1, 0.5, 0), (-1, 3, -0.5, 2), (-1, 1.5, -2, 2)]
)
def test_theorem_3_on_a_quadratic(c, tau, rate, threshold):
    errors = multipliers(quadratic(c), 6, tau=tau)[:, 0] + c
    assert errors[1:] / errors[:-1] == near([rate] * 5)
    solve(m := quadratic(c))
    report = theorem3(m)
    assert report.a3 and report.a4
    assert [report.tau_bar, report.rate(tau), *report.roots] == near([threshold, abs(rate), c])


def test_theorem_3_predicts_the_rate_with_inequalities():
    def model():
        return make(
            [0.0, 0.0],
            lambda x, y: pyo.exp(-x) + 2 * (y - 2) ** 2,
            lambda x, y: [x * x + y * y <= 1, x >= -30],
        )

    solve(m := model())
    steps = np.diff(multipliers(model(), 14, tau=0.5)[:, 0])
    assert theorem3(m).active == [m.c[0]]
    assert theorem3(m).rate(0.5) == near(steps[-1] / steps[-2], 1e-3)


def test_theorem_3_names_dependent_rows():
    m = make([0, 0], lambda x, y: x * x + y * y, lambda x, y: [x == 1, 2 * x == 2, y == 1])
    solve(m)
    assert not theorem3(m).a4 and theorem3(m).dependent == [m.c[0], m.c[1]]


def test_theorem_3_finds_the_extreme_roots_of_a_large_model():
    c = [-4.0, *np.linspace(1, 2, 398), 9.0]  # the roots are 1/c
    m = make(
        [0] * 400,
        lambda *x: sum(a * v * v / 2 for a, v in zip(c, x, strict=True)),
        lambda *x: [v == 1 for v in x],
    )
    solve(m)
    assert [*theorem3(m).roots, theorem3(m).tau_bar] == near([-1 / 4, 1 / 9, 8], 1e-4)


@pytest.mark.parametrize("method", ["newton", "corrected"])
def test_theorem_2_quadratic_convergence(method):
    solve(m := convex(), tol=1e-12)
    exact = [-m.dual[c] for c in m.c.values()]
    errors = abs(multipliers(convex(), 4, method=method, tau=1, p0=2.0) - exact).max(axis=1)
    assert errors[3] < 1e-6 and (errors[1:] < errors[:-1] ** 2).all()


@pytest.mark.parametrize("phi, same", [("phi1", True), ("phi2", False)])
def test_7_and_8_coincide_only_for_phi1(phi, same):
    seven, eight = (
        multipliers(convex(), 2, method=k, phi_eq=phi, tau=1) for k in ("newton", "corrected")
    )
    assert np.allclose(seven, eight, atol=1e-6) == same


@pytest.mark.parametrize(
    "options",
    [{"method": k} for k in ("newton", "corrected", "seidel", "level")]
    + [{"phi_eq": "phi2"}, {"phi_eq": "phi3"}, {"psi": "square"}, {"psi": lambda z: z**3 + z**4}]
    + [{"phi_eq": lambda g, p: g * p + pyo.sqrt(1 + g * g)}]
    + [{"phi": lambda g, p: pyo.Expr_if(g >= 0, g**4, 0) + p * pyo.exp(g)}],
)
def test_every_choice_solves_hs71(options):
    results = solve(m := hs71(), **options)
    assert [m.f(), m.dual[m.c[0]], m.dual[m.c[1]]] == near(
        [HS71_OPTIMUM, 0.5522937, -0.1614686], 2e-6
    )
    assert ("not convex" in results.solver.message) == (options.get("method") == "level")


def printed_phi5(g, p, h=2):
    above = 1 + h * g + h * (h + 1) / 2 * g**2 + h * (h + 1) * (h + 2) / 6 * g**3
    return pyo.Expr_if(g >= 0, g**4 + p * above, p / (1 - g) ** h)


@pytest.mark.parametrize(
    "options, text",
    [
        ({"phi": printed_phi5}, "A₂.*g = 0, p = 1, φ_g = 2"),
        ({"phi_eq": lambda g, p: g * p}, "A₁"),
        ({"phi_eq": lambda g, p: g * p + g**4}, "A₃"),
        ({"gamma": lambda q: q}, "A₅"),
    ],
)
def test_a_bad_function_is_refused_with_its_condition(options, text):
    with pytest.raises(OptionError, match=text):
        run(hs71(), **options)


def bowl():
    """f* = 2.875 at (0.75, 1.25), with the dual 2.5."""
    return make([0, 0], lambda x, y: x * x + y * y + x, lambda x, y: [x + y == 2])


@pytest.mark.parametrize("rule", ["first", "second", "third", "bound", "morrison", "razumikhin"])
def test_level_rules_follow_their_formulas(rule):
    m = bowl()
    results = solve(m, method="level", level_rule=rule, level0=0, tau=10, **LETTER)
    assert [*values(m), m.dual[m.c[0]]] == near([0.75, 1.25, 2.5])
    assert results.golikov.bound == near(2.875, 1e-5)

    def parts(x):
        return x @ x + x[0], x.sum() - 2

    x = minimize(
        lambda x: parts(x)[0] ** 2 + 5 * parts(x)[1] ** 2, [1, 1], tol=1e-13, method="Nelder-Mead"
    ).x
    f, g = parts(x)
    F, R = f + 10 * g / (2 * f) * g, np.sqrt(f * f + 5 * g * g)
    expected = {
        "first": (10 * g * F / f, 0), "second": (10 * g * (F - f) / f, f), "third": (10 * g, 0),
        "bound": (0, F), "morrison": (0, R), "razumikhin": (0, f),
    }  # fmt: skip
    _, first, second = results.golikov.history[:3]
    assert [first.bound, first.morrison] == near([F, R], 1e-5)
    assert [second.p[0], second.level] == near(expected[rule], 1e-5)
    for step in results.golikov.history:
        assert step.morrison is None or step.morrison - 1e-9 <= step.bound <= 2.875 + 1e-9


def test_level_method_ends_on_a_linear_programme():
    m = make(
        [0, 0],
        lambda x, y: -3 * x - 5 * y,
        lambda x, y: [x <= 4, y <= 6, 3 * x + 2 * y <= 18, x >= 0],
    )
    history = solve(m, method="level", psi="square", level0=-100, scaling="none").golikov.history
    assert [*values(m), m.dual[m.c[1]], m.dual[m.c[2]]] == near([2, 6, -3, -1])
    assert len(history) <= 5 and history[-1].level == near(-36, 1e-9)


def test_callback_and_inner_tolerance():
    options = LETTER | {"inner_tol": lambda s: 0.1**s, "callback": lambda step: step.s == 2}
    results = run(convex(), tau=1, **options)
    assert results.solver.termination_condition == "userInterrupt"
    assert [(step.tau, step.inner_tol) for step in results.golikov.history] == [
        (1, 0.1**s) for s in range(3)
    ]


@pytest.mark.parametrize("gamma", ["square", "quartic"])
def test_level_method_maximises_with_bounds(gamma):
    bounds = [(0.01, 9)] * 2
    m = make([1, 1], lambda x, y: pyo.log(x * y), lambda x, y: [x + 2 * y <= 4], bounds, sense=-1)
    bound = solve(m, method="level", gamma=gamma).golikov.bound
    assert [*values(m), m.dual[m.c[0]]] == near([2, 1, 0.5]) and 0 <= bound - m.f() < 1e-3
