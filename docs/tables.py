"""Writes options.md, and the table of recoveries in method.md, from the code: python docs/tables.py."""

import re
from itertools import groupby
from pathlib import Path

from pyomo_golikov.options import DECLARED
from pyomo_golikov.run.recovery import RULES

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


def method() -> str:
    lines = ["| Sign | If | Response |", "|---|---|---|"]
    for rule in RULES:
        ration = f"up to {rule.most} times" if rule.most < float("inf") else ""
        condition = "; ".join(filter(None, (rule.condition, ration)))
        lines.append(f"| {rule.sign.value} | {condition} | {rule.response.value} |")
    page = (HERE / "method.md").read_text(encoding="utf-8")
    return re.sub(r"\| Sign \|.*?\n\n", "\n".join(lines) + "\n\n", page, count=1, flags=re.DOTALL)


PAGES = {HERE / "options.md": options, HERE / "method.md": method}

if __name__ == "__main__":
    for path, write in PAGES.items():
        path.write_text(write(), encoding="utf-8")
