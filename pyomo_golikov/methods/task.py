"""The interface that every engine has: a `Method` takes a `Task` and a `Start`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..linalg.vectors import Vector, is_finite
from ..nlp.context import Context, Effort, Workspace
from ..nlp.functions import Evaluation
from ..nlp.options import Options
from ..nlp.problem import Problem
from ..nlp.result import Result, WarmStart
from ..nlp.scales.scaling import by_gradients, inside_bounds, unscaled
from ..nlp.scales.sizes import KeptSizes, with_sizes
from .minimiser.form import Form, Point
from .minimiser.layout import Layout
from .paper.choice import choose
from .paper.phi import Choice

NO_PUSH = 1e-14  # A start that is to be kept moves this far off its bounds.


class Plan(NamedTuple):
    """How one run of the method of multipliers differs from another."""

    steps: float = math.inf  # The run gives up after so many steps.
    infeasible_steps: float = math.inf  # It gives up after so many if it is still not feasible.
    tentative: bool = False  # It only tries whether the start is near a solution.
    estimate: bool = False  # Its first y is a least-squares estimate.
    follows_a_solution: bool = False  # It gives up where it would otherwise restore feasibility.
    may_rescale: bool = False
    only_guides: bool = False  # It ends once the scaled errors are small, without any examination.


class Start(NamedTuple):
    """Where and how an engine begins. None stands for what the problem or the options say."""

    x: Vector | None = None
    push: float | None = None  # This is how far x is moved off its bounds.
    warm: WarmStart | None = None
    mu: float | None = None
    plan: Plan = Plan()


@dataclass(eq=False)
class Task:
    """A problem in the modeller's units, with what all attempts on it share."""

    problem: Problem
    layout: Layout
    choice: Choice
    options: Options
    into_domain: Callable[[Problem, Vector], Vector]
    p0: Vector | None
    effort: Effort
    guesses_sizes: bool
    workspace: Workspace
    _last: tuple[Vector, Evaluation] | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        context: Context,
        p0: Vector | None,
        effort: Effort,
        known: tuple[Vector, Evaluation] | None,
    ) -> Task:
        """Build the task, on the last symbolic factorisation if that fits. `known` is any point."""
        options, hooks, layout = context.options, context.hooks, context.hooks.workspace.layout
        if layout is None or not layout.fits(problem) or layout.system.threads != options.threads:
            layout = hooks.workspace.layout = Layout(problem, threads=options.threads)
        choice, is_held = choose(options, hooks.curves), options.fixed_tau
        effort = min(effort, Effort.ONE_RUN) if is_held else effort
        sizes = options.scaling == "gradient" and not is_held
        return cls(
            problem,
            layout,
            choice,
            options,
            hooks.into_domain,
            p0,
            effort,
            sizes,
            hooks.workspace,
            known,
        )

    def restated(self, problem: Problem) -> Task:
        """Return the task for another start or objective, with none of the sizes guessed here."""
        return replace(self, problem=problem, effort=min(self.effort, Effort.ONE_START), _last=None)

    def in_own_units(self) -> Task:
        return replace(self, guesses_sizes=False)

    @functools.cached_property
    def sized(self) -> Problem:
        """The problem with the sizes that are guessed for its variables."""
        if self.guesses_sizes and self.layout.n:
            return with_sizes(self.problem, self.options.bound_push, self.at)
        return self.problem

    def _resumed(self, x: Vector, push: float) -> Problem:
        """Return the problem in the sizes of the last warm run, or in new ones if it has moved far."""
        objective, kept = (
            float(self.at(inside_bounds(self.problem, x, push)).terms()[0]),
            self.workspace.sizes,
        )
        if not (found := kept and kept.applied_to(self.problem, objective)):
            found, self.workspace.sizes = self.sized, KeptSizes(self.problem, self.sized, objective)
        return found

    def at(self, x: Vector) -> Evaluation:
        """Evaluate the problem. The start is looked at several times, so the last point is kept."""
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x, self.problem.functions.at(x)
        return self._last[1]

    def form_at(self, x: Vector, push: float, resumed: bool = False) -> tuple[Form, Point]:
        """Return the form that is scaled at x, and x in it. A `resumed` run last ended there."""
        problem = self._resumed(x, push) if resumed and self.guesses_sizes else self.sized
        x = inside_bounds(problem, x, push)
        at_x = self.at(x)
        if not is_smooth(at_x):
            x = self.into_domain(problem, x)
            at_x = problem.functions.at(x)
        scaled = self.options.scaling == "gradient"
        scales = by_gradients(problem, x, at_x) if scaled else unscaled(problem)
        form = Form(problem, self.layout, scales)
        form.system.restart(alike=resumed)
        return form, form.from_user(x, at_x)


# An engine proposes a result or a better start, or returns None if the problem is not of its kind.
Method = Callable[[Task, Start, Context], Result | Start | None]


def is_smooth(at_x: Evaluation) -> bool:
    return is_finite(at_x.values) and is_finite(at_x.strict_jacobian())
