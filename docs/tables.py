"""Writes options.md from the code: python docs/tables.py."""

from itertools import groupby
from pathlib import Path

from pyomo_golikov.nlp.options import DECLARED

HERE = Path(__file__).parent
HEAD = """\
# Options

```python
solver = pyo.SolverFactory("golikov", options={"tol": 1e-9})  # for this solver
solver.options["phi"] = "phi4"  # the same
solver.solve(model, options={"max_iter": 100})  # for this call only
```

The new-style solver takes them in `solver_options`, and the command as `name=value`. Values may be
strings. An unknown name or a bad value raises `OptionError`. For Ipopt's names and options files,
see [Coming from Ipopt](ipopt.md). `docs/tables.py` writes this page.
"""


def options() -> str:
    lines = [HEAD]
    for group, fields in groupby(DECLARED.values(), lambda field: field.metadata["group"]):
        lines += [f"## {group}\n", "| Option | Default | Takes | Meaning |", "|---|---|---|---|"]
        for field in fields:
            default = f"{field.default:g}" if type(field.default) is float else repr(field.default)
            kind, meaning = field.metadata["kind"].description, field.metadata["help"]
            lines.append(f"| `{field.name}` | `{default}` | {kind} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    (HERE / "options.md").write_text(options(), encoding="utf-8")
