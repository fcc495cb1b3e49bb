"""The parts of the solver that `ablation.py` can turn off, and how it sees that one has acted."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

from pyomo_golikov.methods.minimiser import newton
from pyomo_golikov.methods.minimiser.gauss_newton import GaussNewton
from pyomo_golikov.methods.minimiser.linesearch import LineSearch
from pyomo_golikov.methods.minimiser.minimiser import Minimiser
from pyomo_golikov.methods.multipliers import run as run_module
from pyomo_golikov.methods.multipliers.ending import Ending
from pyomo_golikov.methods.multipliers.parameters.schedule import HARD_STEPS, Schedule
from pyomo_golikov.methods.multipliers.parameters.tau import AdaptiveTau
from pyomo_golikov.methods.multipliers.recovery import Recovery
from pyomo_golikov.methods.multipliers.run import Run
from pyomo_golikov.solver import attempts


class Part(NamedTuple):
    """A function of the package. `off` stands in for it, and gets the real one as first argument."""

    owner: Any
    name: str
    off: Callable = lambda *_: None
    has_acted: Callable = lambda result, *_: bool(result)


def attempt(name):
    return Part(attempts, name, lambda *_: iter(()))


def by_constant(owner, name, module, constant, value, has_acted):
    def off(real, *args):
        with mock.patch.object(module, constant, value):
            return real(*args)

    return Part(owner, name, off, has_acted)


def always(*_):
    return True


def with_p_held(real, run):
    """Pose (4) with the run's first p, but from Newton's own y, and with no τ raised to make up."""
    held = vars(run).setdefault("held", run._p)

    def pose(schedule, minimiser, _):
        schedule._was_hard = minimiser.steps >= HARD_STEPS
        schedule._pose(minimiser, held, minimiser.it.y.copy(), schedule.mu)

    with (
        mock.patch.object(Schedule, "pose", pose),
        mock.patch.object(AdaptiveTau, "raised", lambda tau: tau),
    ):
        return real(run)


def has_active_rows(_, run):
    """Late in a run, a row is active if its multiplier is far above both its slack and the barrier."""
    return bool((abs(run._p) > 1e3 * (run._schedule.mu + abs(run.minimiser.it.point.g))).any())


PARTS = {
    "iteration (6)": Part(Run, "_open_outer_step", with_p_held, has_active_rows),
    "τ by the root of (9)": Part(Schedule, "raises_tau"),
    "attempt 1, by structure": attempt("by_structure"),
    "attempt 2, warm": attempt("from_multipliers"),
    "attempt 3, cold": attempt("cold"),
    "attempt 3, keeping the equalities": attempt("from_a_steady_state"),
    "attempt 4, from other starts": attempt("from_other_starts"),
    "rule 1, raise the barrier": Part(Recovery, "_raise_barrier", has_acted=always),
    "rule 2, restore": Part(Recovery, "_restoration"),
    "rule 3, certify": Part(Recovery, "has_a_certificate"),
    "rule 4, leave a saddle": Part(Minimiser, "find_saddle"),
    "rule 5, step again": Part(Recovery, "steps_again"),
    "rule 6, new scales for the Vars": Part(Ending, "handover"),
    "rule 6, a new scale for the objective": Part(run_module, "has_outgrown"),
    "rule 7, shrink the multipliers": Part(Recovery, "_shrink_multipliers"),
    "rule 8, give up": Part(Recovery, "_gains_have_ceased"),
    "second-order correction": Part(LineSearch, "_second_order"),
    "doubled steps": Part(
        LineSearch, "_extended", lambda _, __, it, ___: it, lambda end, _, it, __: end is not it
    ),
    "steps taken on trust": Part(LineSearch, "_relaxed"),
    "Gauss-Newton steps in a restoration": Part(GaussNewton, "is_wanted"),
    "floor on the shift": by_constant(
        newton.InertiaCorrection, "follow", newton, "CUT", 0.0, lambda _, own, *__: own._floor > 0
    ),
}


@contextlib.contextmanager
def watched(names, acted):
    """Adds to `acted` each part that does something."""

    def call(name, real, *args, **keywords):
        if inspect.isgeneratorfunction(real):
            return (acted.add(name) or found for found in real(*args, **keywords))
        result = real(*args, **keywords)
        if PARTS[name].has_acted(result, *args):
            acted.add(name)
        return result

    with contextlib.ExitStack() as stack:
        for name in names:
            stack.enter_context(_wrapped(PARTS[name], functools.partial(call, name)))
        yield


def without(name):
    return _wrapped(PARTS[name], lambda real, *args, **_: PARTS[name].off(real, *args))


def _wrapped(part, call):
    real = getattr(part.owner, part.name)
    return mock.patch.object(part.owner, part.name, lambda *args, **kw: call(real, *args, **kw))
