"""What to do when a run is in trouble: each sign gets a named response.

`RULES` is the table "When a run is in trouble" of docs/method.md, row for row.
"""

from __future__ import annotations

import enum
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass


class Sign(enum.Enum):
    """`signs.py` has the thresholds."""

    FAR_START = "An attempt with a low τ begins away from feasibility."
    SHIFTED = "δ has been needed three times in a row."
    BLOCKED = "Bounds cut step after step short, under a `mu` that is too weak to keep x off them."
    SHORT_STEP = "A step is cut short."
    STALLED = "No step is acceptable, the steps crawl, or the multipliers diverge."
    LEVEL = "Whole steps leave the violation as it is."
    SYMMETRIC = "(4) ends after many steps that all needed δ."
    SADDLE = "A Kuhn-Tucker point has negative curvature."
    INEXACT = "The objective is right, but huge multipliers hide an error in the gradient."
    MISSCALED = "The error has stopped falling, and the solution's sizes are far from those used."
    IDLE = "Outer steps no longer move x."
    FRUITLESS = "For 100 steps, neither `mu`, the violation nor the objective has gained."
    OVERDUE = "The attempt has used up its own steps."


class Response(enum.Enum):
    GO_ON = "Go on."
    ESTIMATE_MULTIPLIERS = "Replace y by least squares, if that is ten times smaller and fits."
    RAISE_BARRIER = "Raise `mu` tenfold."
    RECENTRE = "Raise `mu` up to a hundredfold, and clear the filter."
    RESTORE = (
        "Descend on H with a low τ, raising τ until the violation has fallen. If it will not, "
        "and y is a Farkas certificate, the attempt ends as infeasible."
    )
    CERTIFY = "If y is a Farkas certificate, end the attempt as infeasible."
    RESET_SLACKS = "Go on from s = g, where the cost is H itself."
    END_MINIMISATION = "Take the point for x_s."
    LEAVE_SADDLE = "Leave along a direction of negative curvature."
    STEP_AGAIN = "Take another step before `mu` is lowered."
    RESCALE = "Go on warm in the solution's sizes."
    GIVE_UP = "End the attempt."


@dataclass(frozen=True)
class Situation:
    tentative: bool = False  # the attempt only tries whether the start is near a solution
    hasty: bool = False  # an acceptable point is at hand
    may_change_p: bool = True  # not with `fixed_tau`
    may_rescale: bool = False
    violated: bool = False  # beyond `tol`
    late: bool = False  # past the first outer step, and nearly feasible
    just_reset: bool = False  # no step has been taken since the slacks were reset


@dataclass(frozen=True)
class Rule:
    sign: Sign
    response: Response
    condition: str = ""
    holds: Callable[[Situation], bool] = lambda _: True
    most: float = math.inf  # times that the response is given in one run


_TENTATIVE = "trying a good start"
_ADAPTIVE = "no `fixed_tau`"

# The first rule that fits decides. If none does, the run goes on.
RULES = (
    Rule(Sign.FAR_START, Response.RESTORE),
    Rule(Sign.SHIFTED, Response.ESTIMATE_MULTIPLIERS),
    Rule(Sign.BLOCKED, Response.RAISE_BARRIER, _ADAPTIVE, lambda now: now.may_change_p),
    Rule(Sign.SHORT_STEP, Response.GIVE_UP, _TENTATIVE, lambda now: now.tentative),
    Rule(Sign.STALLED, Response.GIVE_UP, _TENTATIVE, lambda now: now.tentative),
    Rule(Sign.STALLED, Response.RECENTRE, f"late and nearly feasible, {_ADAPTIVE}",
         lambda now: now.violated and now.late and now.may_change_p, most=4),
    Rule(Sign.STALLED, Response.GIVE_UP, "infeasible, with an acceptable point at hand",
         lambda now: now.violated and now.hasty),
    Rule(Sign.STALLED, Response.RESTORE, f"infeasible, {_ADAPTIVE}",
         lambda now: now.violated and now.may_change_p, most=12),
    Rule(Sign.STALLED, Response.GIVE_UP, f"infeasible, {_ADAPTIVE}",
         lambda now: now.violated and now.may_change_p),
    Rule(Sign.STALLED, Response.END_MINIMISATION, "just after a reset", lambda now: now.just_reset),
    Rule(Sign.STALLED, Response.RESET_SLACKS),
    Rule(Sign.LEVEL, Response.CERTIFY, _ADAPTIVE, lambda now: now.may_change_p),
    Rule(Sign.SYMMETRIC, Response.LEAVE_SADDLE),
    Rule(Sign.SADDLE, Response.LEAVE_SADDLE, f"not {_TENTATIVE}",
         lambda now: not now.tentative, most=20),
    Rule(Sign.SADDLE, Response.GIVE_UP),
    Rule(Sign.INEXACT, Response.STEP_AGAIN, most=4),
    Rule(Sign.MISSCALED, Response.RESCALE, "sizes are ours to choose",
         lambda now: now.may_rescale),
    Rule(Sign.IDLE, Response.GIVE_UP),
    Rule(Sign.FRUITLESS, Response.GIVE_UP, _ADAPTIVE, lambda now: now.may_change_p),
    Rule(Sign.OVERDUE, Response.GIVE_UP),
)  # fmt: skip


class Policy:
    """One for each run, since some responses are rationed."""

    def __init__(self) -> None:
        self._given: Counter[object] = Counter()

    def respond(self, sign: Sign, situation: Situation) -> Response:
        for rule in RULES:
            ration = sign, rule.response
            if rule.sign is sign and rule.holds(situation) and self._given[ration] < rule.most:
                self._given[ration] += 1
                return rule.response
        return Response.GO_ON
