"""Draws the convergence of runs. Needs the extra `plot`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

SMALLEST = 1e-16  # stands for 0 on the logarithmic axes


def plot_convergence(runs: Any) -> Any:
    """Plot the violation and the change in the objective for each outer step.

    Parameters
    ----------
    runs
        The results of a solve, a list of results, or a mapping from labels to results.

    Returns
    -------
    A matplotlib figure.

    Raises
    ------
    ImportError
        matplotlib is missing. It comes with the extra `plot`.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var()
    >>> m.cost, m.limit = pyo.Objective(expr=m.x), pyo.Constraint(expr=m.x**2 <= 4)
    >>> results = pyo.SolverFactory("golikov").solve(m)
    >>> pyomo_golikov.plot_convergence(results).savefig("convergence.png")
    """
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install pyomo-golikov with the extra [plot]."
        ) from error
    if hasattr(runs, "golikov") or hasattr(runs, "extra_info"):
        runs = [runs]
    if not isinstance(runs, Mapping):
        runs = {f"run {k}": run for k, run in enumerate(runs, 1)}
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for label, run in runs.items():
        history = getattr(run, "extra_info", run).golikov.history
        violations = [max(step.violation, SMALLEST) for step in history]
        changes = [
            max(abs(step.objective - before.objective), SMALLEST)
            for before, step in zip(history, history[1:], strict=False)
        ]
        (line,) = left.semilogy(range(len(history)), violations, ".-", label=str(label))
        right.semilogy(range(1, len(history)), changes, ".-", color=line.get_color())
    for axes, title in ((left, "largest violation"), (right, "change in the objective")):
        axes.set(xlabel="outer step s", ylabel=title)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    left.legend()
    return figure
