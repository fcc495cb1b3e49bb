"""The log in the layout of Ipopt's, for the tools that parse it. Every figure is our own.

IDAES and parmest take any line of seven words within the table for a step, and the second line above
"Number of Iterations" for the last one. So remarks wait until the table has ended.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import IO

from ...nlp.context import EVERY_STEP, OUTER_STEPS, SUMMARY, Budget, Line
from ...nlp.options import Options
from ..outcome import Outcome
from .log import Log

HEADING = "iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls"
HEADING_EVERY = 10


class IpoptLog(Log):
    def __init__(self, options: Options, budget: Budget, streams: Sequence[IO[str]]) -> None:
        super().__init__(options, budget, streams)
        self._rows, self._last_step = 0, -1
        self._remarks: list[str] = []

    def say(self, text: str, level: int = OUTER_STEPS) -> None:
        if self._rows and self.level >= level:
            self._remarks.append(f"After step {self._budget.steps}: {text}")
        else:
            super().say(text, level)

    def show(self, line: Line) -> None:
        if (step := self._budget.steps) == self._last_step:  # A further start is no step.
            return
        if self._rows % HEADING_EVERY == 0:
            super().say(HEADING, SUMMARY)
        self._rows, self._last_step = self._rows + 1, step
        shift = f"{math.log10(line.shift):5.1f}" if line.shift else "   - "
        length = f"{line.length:8.2e}"  # the multipliers of the equalities take the same
        super().say(
            f"{step:4d}{'r' if line.is_restoring else ' '}{line.objective:14.7e} "
            f"{line.violation:7.2e} {line.optimality:7.2e} {math.log10(line.barrier):5.1f} "
            f"{line.size:7.2e} {shift} {length} {length} {line.trials:3d}",
            SUMMARY,
        )

    def summarise(self, outcome: Outcome) -> None:
        evaluating = outcome.session.compiled.program.seconds if outcome.session else 0.0
        if not self._rows:  # it ended before the first iterate, of which nothing is known
            super().say(f"{HEADING}\n   0" + f"{'-':>9}" * 9, SUMMARY)
        lines = [f"\nNumber of Iterations....: {self._budget.steps}\n"]
        if self.level >= EVERY_STEP:
            lines += self._remarks
        if outcome.objective_value is not None:
            lines.append(f"Objective...............:  {outcome.objective_value:23.16e}")
        lines += [
            f"Total CPU secs in IPOPT (w/o function evaluations)   = {outcome.seconds - evaluating:10.3f}",
            f"Total CPU secs in NLP function evaluations           = {evaluating:10.3f}",
            f"\nEXIT: {outcome.message}",
        ]
        super().say("\n".join(lines), SUMMARY)
