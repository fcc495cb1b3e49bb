"""Theorem 3 at the solution of a model: for which τ does (6) converge, and how fast?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from ..linalg.vectors import Vector, largest
from ..methods.paper import theorem3 as paper
from ..methods.paper.choice import choose
from ..methods.paper.phi import Penalty
from ..model.curves import own_curves
from ..model.explain.readable import Readable
from ..nlp.options import make_options
from ..nlp.words import count, listing
from .solved import SolvedModel

ALL_ROOTS = 300  # active rows up to which every root is computed
ROOT_TOL, ROOT_RESTARTS = 1e-6, 30
NO_RECIPROCAL = 1e-10  # relative; 1/μ below this is 0: L is singular in that direction


@dataclass(repr=False)
class Theorem3(Readable):
    """What `theorem3` returns. It describes the model without scaling, and prints as a table.

    Attributes
    ----------
    active, held
        The active constraints, equalities included, and the Vars that are held on a bound.
    a3, weakly_active
        Whether every active limit has a multiplier other than 0, and the limits that do not.
    a4, dependent, second_order
        Whether the paper's condition A₄ holds. It needs no active constraints to be `dependent`, and
        `second_order` to be true: the Hessian L of the Lagrangian must be positive along them.
    regular
        Whether L is nonsingular.
    roots, all_roots
        The roots μ of Theorem 3 in rising order, and whether these are all. Beyond 300 active
        constraints only those nearest 0 are computed, since they decide.
    tau_bar
        The τ above which iteration (6) converges. It is NaN unless A₃ and A₄ hold.
    rate
        `rate(tau)` gives the factor by which each step of (6) shrinks the error of p.
    """

    active: list[Any]
    held: list[Any]
    weakly_active: list[Any]
    dependent: list[Any]
    second_order: bool
    regular: bool
    a3: bool
    roots: Vector
    all_roots: bool
    _inactive_phi_gp: Callable[[float], Vector] = field(repr=False)

    @property
    def a4(self) -> bool:
        return paper.a4(not self.dependent, self.second_order)

    @property
    def tau_bar(self) -> float:
        """0 if all roots are positive, else -2/α for the largest negative root α. NaN without A₃, A₄."""
        return paper.tau_bar(self.roots) if self.a3 and self.a4 else float("nan")

    def rate(self, tau: float) -> float:
        """Return the largest |λ| of (9): the factor on the error in p at each step of (6)."""
        if not (self.a3 and self.a4):
            return float("nan")
        with np.errstate(all="ignore"):
            return paper.rate(self.roots, tau, self._inactive_phi_gp(tau))

    def title(self) -> str:
        return "Theorem 3"

    def rows(self) -> list[tuple[str, str]]:
        a3 = "holds" if self.a3 else f"fails: zero multipliers on {listing(self.weakly_active)}"
        a4 = "holds" if self.a4 else "fails: L is not positive on the tangent space"
        if self.dependent:
            a4 = f"fails: dependent constraints {listing(self.dependent)}"
        roots = listing([f"{root:.6g}" for root in self.roots], 8) or "none"
        return [
            ("Active set B", f"{count(len(self.active), 'constraint')} ({listing(self.active)})"),
            ("Conditions", f"A3 {a3}"),
            ("", f"A4 {a4}"),
            ("", f"L is {'nonsingular' if self.regular else 'singular'}"),
            (f"{'Roots' if self.all_roots else 'Extreme roots'} mu", roots),
            ("Threshold of tau", f"{self.tau_bar:.6g}"),
        ]


def theorem3(model: Any, **options: Any) -> Theorem3:
    """Find from the paper's Theorem 3 for which τ iteration (6) converges at a solution, and how fast.

    Parameters
    ----------
    model
        A model that holds a solution.
    options
        `phi`, `phi_eq`, `h` and `psi` choose φ, as they do for a solve.

    Returns
    -------
    A `Theorem3`.

    Raises
    ------
    ModelError
        The model holds no solution.
    OptionError
        An option is unknown, or has a bad value.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var()
    >>> m.cost, m.held = pyo.Objective(expr=m.x**2), pyo.Constraint(expr=m.x == 1)
    >>> results = pyo.SolverFactory("golikov").solve(m)
    >>> round(pyomo_golikov.theorem3(m).rate(tau=8), 6)
    0.2
    """
    given = make_options(options)
    choice = choose(given, own_curves(given))
    with np.errstate(all="ignore"):
        solved = SolvedModel(model)
        form, active = solved.form, solved.active
        parts = choice.parts(form.equalities, form.m)
        p, g = solved.y * active, solved.point.g * ~active
        curvature = Penalty(parts, p, np.ones(form.m))(g)[2]
        weak = [item for item in solved.weakly_active() if not hasattr(item, "fixed")]
        dependent, second_order = solved.dependent(), solved.is_strict_minimum()
        regular, a3 = solved.has_regular_hessian(), not weak and bool((curvature[active] > 0).all())
        usable = a3 and paper.a4(not dependent, second_order)
        roots = _roots(solved, curvature) if usable else np.zeros(0)

    def inactive_phi_gp(tau: float) -> Vector:
        return Penalty(parts, p, np.full(form.m, tau)).mixed(g)[~active]

    rows, held = np.flatnonzero(active), solved.variables(np.flatnonzero(~solved.movable))
    return Theorem3(
        solved.constraints(rows), held, weak, dependent, second_order, regular, a3, roots,
        len(rows) <= ALL_ROOTS, inactive_phi_gp,
    )  # fmt: skip


def _roots(solved: SolvedModel, curvature: Vector) -> Vector:
    """Return the eigenvalues of φ_gg g_x' L⁻¹ g_x, through their reciprocals.

    The inverse of g_x' L⁻¹ g_x is a block of the inverse Kuhn-Tucker matrix. So it takes only
    sparse solves, it exists where L is singular, and the roots that decide are its extreme ones.
    """
    rows, form = np.flatnonzero(solved.active), solved.form
    if not len(rows):
        return np.zeros(0)
    solved.factor()
    weights = 1 / np.sqrt(curvature[rows])

    def times(v: Vector) -> Vector:
        right = np.zeros(form.m)
        right[rows] = weights * v.ravel()
        return -weights * solved.solve(np.zeros(form.n), right)[1][rows]

    if len(rows) <= ALL_ROOTS:
        reciprocals = np.linalg.eigvalsh(np.array([times(unit) for unit in np.eye(len(rows))]))
    else:
        reciprocals = _extremes(LinearOperator((len(rows),) * 2, times, dtype=float))
    reciprocals[np.abs(reciprocals) <= NO_RECIPROCAL * largest(reciprocals)] = 0.0
    return np.sort(1 / reciprocals)


def _extremes(operator: LinearOperator) -> Vector:
    """Return the eigenvalue of largest size, and the one at the other end if it has the other sign."""
    size = operator.shape[0]
    start = np.cos(np.arange(size) ** 2.0)
    (first,) = eigsh(operator, 1, v0=start, tol=ROOT_TOL, return_eigenvectors=False)
    # Shifted, the other end is the largest. The shift also puts the tolerance on the first's scale.
    shifted = LinearOperator(operator.shape, lambda v: operator @ v - first * v, dtype=float)
    for tol in (ROOT_TOL, 1e3 * ROOT_TOL):
        try:
            (other,) = first + eigsh(
                shifted, 1, v0=start, tol=tol, maxiter=ROOT_RESTARTS, return_eigenvectors=False
            )
        except ArpackNoConvergence:
            continue
        return np.array([first, other] if first * other < 0 else [first])
    return np.array([first])
