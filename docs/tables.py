"""Writes options.md and reference.md from the code: python docs/tables.py."""

import inspect
import re
from itertools import groupby
from pathlib import Path

import pyomo_golikov
from pyomo_golikov.model.explain.diagnosis import Diagnosis
from pyomo_golikov.model.explain.explanation import Explanation
from pyomo_golikov.nlp.options import DECLARED
from pyomo_golikov.nlp.result import OuterStep
from pyomo_golikov.nlp.status import Status
from pyomo_golikov.plugin.classic import GolikovSolver, ampl_code, termination
from pyomo_golikov.plugin.details import Details
from pyomo_golikov.plugin.found import Found
from pyomo_golikov.plugin.logs.log import COLUMNS, NODE_COLUMNS
from pyomo_golikov.plugin.new_style import TERMINATIONS, Golikov
from pyomo_golikov.tools.sensitivity import Estimate, Sensitivity
from pyomo_golikov.tools.theorem3 import Theorem3

HERE = Path(__file__).parent
OPTIONS = """\
# Options

```python
import pyomo.environ as pyo
import pyomo_golikov

model = pyo.ConcreteModel()
model.x = pyo.Var()
model.cost = pyo.Objective(expr=(model.x - 1) ** 2)

solver = pyo.SolverFactory("golikov", options={"tol": 1e-9})  # This holds for every solve.
solver.options["phi"] = "phi4"  # So does this.
solver.solve(model, options={"max_iter": 100})  # This holds for one call.
```

The new-style solver takes options in `solver_options`, and the `golikov` command takes them as
`name=value`. A value may be given as a string. An unknown name or a bad value raises `OptionError`.
[Coming from Ipopt](ipopt.md#options) covers Ipopt's names and options files, and [the
method](method.md) explains the symbols. `docs/tables.py` writes this page.
"""
REFERENCE = """\
# Reference

This page lists every public name, the fields of a result, the ways in which a solve can end, and
the columns of the log. The options have [a page of their own](options.md). `docs/tables.py` writes
this page from the docstrings, so `help()` says the same. The examples assume these imports:

```python
import pyomo.environ as pyo
import pyomo_golikov
```

`pyomo_golikov.__version__` is the version of the package.
"""
ENDINGS = """\
## Termination conditions

The first column is how `results.solver.message` begins. The code is the one in `results.solver.id`
and in a SOL file. A finding of infeasibility that is not proved begins with "Locally infeasible".
For one that is proved, the new-style solver says `provenInfeasible`. A stall is reported as
`maxIterations` because GDPopt and MindtPy know how to go on from that. If a search over integers
reaches a limit before it has a point, its code is higher by 70, as AMPL expects.

| Message | Classic solver | New-style solver | Code |
|---|---|---|---|"""
RESULTS = [Details, Explanation, OuterStep, Found]
REPORTS = [Diagnosis, Sensitivity, Estimate, Theorem3]
PUBLIC = [getattr(pyomo_golikov, name) for name in pyomo_golikov.__all__ if name != "__version__"]


def options() -> str:
    lines = [OPTIONS]
    for group, fields in groupby(DECLARED.values(), lambda field: field.metadata["group"]):
        lines += [f"## {group}\n", "| Option | Default | Takes | Meaning |", "|---|---|---|---|"]
        for field in fields:
            default = f"{field.default:g}" if type(field.default) is float else repr(field.default)
            kind, meaning = field.metadata["kind"].description, field.metadata["help"]
            lines.append(f"| `{field.name}` | `{default}` | {kind} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


def sections(item) -> dict[str, str]:
    """Return the sections of a docstring in NumPy's style. The summary has an empty title."""
    parts = ["", *re.split(r"^(\w+)\n-+\n", inspect.getdoc(item), flags=re.MULTILINE)]
    return {title: text.strip() for title, text in zip(parts[::2], parts[1::2], strict=True)}


def entries(section: str) -> dict[str, str]:
    """Return the text of each entry by its names."""
    found = re.findall(r"^(\S.*)\n((?: .*\n?)+)", section, flags=re.MULTILINE)
    return {names: " ".join(text.split()) for names, text in found}


def described(item, title: str | None = None) -> str:
    lines = [f"### `{title or item.__name__}`"]
    if inspect.isfunction(item):
        own = [p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()]
        call = inspect.Signature([p for p in own if p.name != "self"])
        lines.append(f"`{item.__name__}{call}`")
    for heading, text in sections(item).items():
        if heading == "Examples":
            lines.append(f"```pycon\n{text}\n```")
        elif heading in ("Parameters", "Attributes", "Raises"):
            rows = [f"| `{k.replace(', ', '`, `')}` | {v} |" for k, v in entries(text).items()]
            lines.append("\n".join([f"| {heading} | Meaning |", "|---|---|", *rows]))
        else:
            lines.append(f"**{heading}:** {text}" if heading else text)
    return "\n\n".join(lines) + "\n"


def columns(table) -> str:
    rows = [f"| `{column.heading}` | {column.meaning} |" for column in table]
    return "\n".join(["| Column | Meaning |", "|---|---|", *rows]) + "\n"


def reference() -> str:
    endings = [
        f"| {s.value} | `{termination(s)}` | `{TERMINATIONS[s].name}` | {ampl_code(s)} |"
        for s in Status
    ]
    parts = [REFERENCE, "## Solvers\n"]
    for solver in GolikovSolver, Golikov:
        parts += [described(solver), described(solver.solve, f"{solver.__name__}.solve")]
    parts += ["## Results\n", *map(described, RESULTS), "\n".join([ENDINGS, *endings]) + "\n"]
    parts += [
        "## The log\n\nA continuous model gets a line for each Newton step.\n",
        columns(COLUMNS),
    ]
    parts += ["A search gets a line for each better point, and one every two seconds.\n"]
    parts += [columns(NODE_COLUMNS), "## Functions\n"]
    parts += [described(item) for item in PUBLIC if inspect.isfunction(item)]
    parts += ["## What the functions return\n", *map(described, REPORTS), "## Errors\n"]
    return "\n".join(parts + [described(item) for item in PUBLIC if inspect.isclass(item)])


PAGES = {"options.md": options, "reference.md": reference}

if __name__ == "__main__":
    for name, write in PAGES.items():
        (HERE / name).write_text(write(), encoding="utf-8")
