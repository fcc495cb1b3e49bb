"""When a restoration takes a whole step that raises its cost.

In a curved valley every step is cut short, where one long step and a few to mend it would get much
further (Chamberlain, Powell, Lemaréchal and Pedersen, Math. Program. Study 16, 1982). Unlike theirs,
a relaxed step that has not paid is not taken back, since the run would only crawl on. It makes the
next rarer.
"""

from __future__ import annotations

from .linesearch import Step
from .subproblem import Iterate

SHORT = 0.1  # A step is short below this share of the longest that the bounds allow.
SHORT_STEPS = 2  # A relaxed step follows so many short ones.
STEPS_TO_PAY = 10  # Within so many steps, the cost must fall below where the relaxed step began.


class Watchdog:
    def __init__(self) -> None:
        self._patience, self._short, self._since = SHORT_STEPS, 0, 0
        self._anchor: Iterate | None = None  # where a relaxed step began that has yet to pay

    @property
    def wants_a_relaxed_step(self) -> bool:
        return not self._anchor and self._short >= self._patience

    @property
    def is_waiting(self) -> bool:
        return self._anchor is not None

    def follow(self, before: Iterate, it: Iterate | None, step: Step) -> Iterate | None:
        """Return the point to go back to, if a relaxed step has led to a dead end."""
        if step.relaxed:
            self._anchor, self._short, self._since = before, 0, 0
        self._short = self._short + 1 if step.length < SHORT * step.longest else 0
        anchor, self._since = self._anchor, self._since + 1
        if not anchor:
            return None
        if it and it.cost < anchor.cost:
            self._anchor = None
        elif not it or self._since >= STEPS_TO_PAY:
            self.give_up()
        return None if it else anchor

    def give_up(self) -> None:
        """Give up a relaxed step, since one that has not paid by now never will."""
        if self._anchor:
            self._anchor, self._patience = None, 2 * self._patience
