"""Fit NIST's 27 nonlinear regressions from both of their starts.

FOLDER holds the .dat files of NIST's Statistical Reference Datasets. A fit is right with 6 certified
digits in every parameter. It is wrong if it is called optimal and SciPy can go on to a lower sum.
"""

import argparse
import collections
import logging
import math
import re
import time
from pathlib import Path

import one_thread  # noqa: F401

# isort: split
import numpy as np
import pyomo.environ as pyo
import scipy.optimize

import pyomo_golikov  # noqa: F401

DIGITS = 6
PEAKS = "b[1]*exp(-b[2]*x) + b[3]*exp(-(x-b[4])**2/b[5]**2) + b[6]*exp(-(x-b[7])**2/b[8]**2)"
DECAYS = "b[1]*exp(-b[2]*x) + b[3]*exp(-b[4]*x) + b[5]*exp(-b[6]*x)"
CUBICS = "(b[1] + b[2]*x + b[3]*x**2 + b[4]*x**3) / (1 + b[5]*x + b[6]*x**2 + b[7]*x**3)"
CURVES = {
    "Bennett5": "b[1]*(b[2]+x)**(-1/b[3])",
    "BoxBOD Misra1a": "b[1]*(1 - exp(-b[2]*x))",
    "Chwirut1 Chwirut2": "exp(-b[1]*x) / (b[2] + b[3]*x)",
    "DanWood": "b[1]*x**b[2]",
    "ENSO": "b[1] + b[2]*cos(2*pi*x/12) + b[3]*sin(2*pi*x/12) + b[5]*cos(2*pi*x/b[4])"
    " + b[6]*sin(2*pi*x/b[4]) + b[8]*cos(2*pi*x/b[7]) + b[9]*sin(2*pi*x/b[7])",
    "Eckerle4": "b[1]/b[2]*exp(-0.5*((x-b[3])/b[2])**2)",
    "Gauss1 Gauss2 Gauss3": PEAKS,
    "Hahn1 Thurber": CUBICS,
    "Kirby2": "(b[1] + b[2]*x + b[3]*x**2) / (1 + b[4]*x + b[5]*x**2)",
    "Lanczos1 Lanczos2 Lanczos3": DECAYS,
    "MGH09": "b[1]*(x**2 + x*b[2]) / (x**2 + x*b[3] + b[4])",
    "MGH10": "b[1]*exp(b[2]/(x+b[3]))",
    "MGH17": "b[1] + b[2]*exp(-x*b[4]) + b[3]*exp(-x*b[5])",
    "Misra1b": "b[1]*(1 - (1 + b[2]*x/2)**-2)",
    "Misra1c": "b[1]*(1 - (1 + 2*b[2]*x)**-0.5)",
    "Misra1d": "b[1]*b[2]*x / (1 + b[2]*x)",
    "Nelson": "b[1] - b[2]*x*exp(-b[3]*z)",
    "Rat42": "b[1] / (1 + exp(b[2] - b[3]*x))",
    "Rat43": "b[1] / (1 + exp(b[2] - b[3]*x))**(1/b[4])",
    "Roszman1": "b[1] - b[2]*x - atan(b[3]/(x-b[4]))/pi",
}


class Fit:
    def __init__(self, folder, name, formula):
        lines = (folder / f"{name}.dat").read_text().splitlines()
        table = np.array(
            [line.split("=")[1].split() for line in lines[38:58] if re.match(r"\s+b\d+ =", line)],
            float,
        )
        self.starts, self.certified = table.T[:2], table.T[2]
        self.data = np.array([line.split() for line in lines[60:] if line.strip()], float)
        if name == "Nelson":
            self.data[:, 0] = np.log(self.data[:, 0])
        text = f"lambda b, x, z=0: {formula}"
        self.curve = eval(
            text, {"exp": pyo.exp, "sin": pyo.sin, "cos": pyo.cos, "atan": pyo.atan, "pi": math.pi}
        )
        self.numeric = eval(
            text, {"exp": np.exp, "sin": np.sin, "cos": np.cos, "atan": np.arctan, "pi": math.pi}
        )

    def residuals(self, b):
        return self.numeric([0, *b], *self.data.T[1:]) - self.data[:, 0]

    def squares(self, b):
        return (self.residuals(b) ** 2).sum()

    def by_scipy(self, start):
        return scipy.optimize.least_squares(
            self.residuals,
            start,
            jac="cs",
            x_scale="jac",
            xtol=1e-15,
            ftol=1e-15,
            gtol=1e-15,
            max_nfev=3000,
        ).x

    def by_pyomo(self, start, solver, form):
        m, data = pyo.ConcreteModel(), self.data.tolist()
        m.b = pyo.Var(range(1, len(start) + 1), initialize=lambda _, k: float(start[k - 1]))
        fitted = [self.curve(m.b, *x) for _, *x in data]
        if form == "rows":
            m.y = pyo.Var(range(len(data)), initialize=lambda _, k: data[k][0])
            m.law = pyo.Constraint(range(len(data)), rule=lambda m, k: m.y[k] == fitted[k])
        m.cost = pyo.Objective(
            expr=sum(
                ((m.y if form == "rows" else fitted)[k] - row[0]) ** 2 for k, row in enumerate(data)
            )
        )
        results = pyo.SolverFactory(solver).solve(m, timelimit=10, load_solutions=False)
        if pyo.check_optimal_termination(results):
            m.solutions.load_from(results)
            return np.array([b.value for b in m.b.values()])

    def verdict(self, b):
        if b is None:
            return "failed", ""
        digits = -math.log10(max(1e-11, abs(b / self.certified - 1).max()))
        excess = self.squares(b) / self.squares(self.certified) - 1
        detail = f"{digits:.1f} digits, sum of squares {1 + excess:.6g} times the certified"
        # or the same curve with terms swapped
        if digits >= DIGITS or (digits < 1 and excess < 1e-9):
            return "right", detail
        lower = self.squares(self.by_scipy(b)) < 0.9999 * self.squares(b)
        return "wrong" if lower else "rough" if digits > 2 else "local", detail


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--solver", default="golikov", help="a Pyomo solver, or scipy")
    parser.add_argument("--form", default="direct", choices=["direct", "rows"])
    parser.add_argument("--nudge", type=int, help="a seed: move each starting value by up to 10%%")
    args = parser.parse_args()
    logging.disable(logging.CRITICAL)
    np.seterr(all="ignore")
    random, counts, began = (
        np.random.default_rng(args.nudge),
        collections.Counter(),
        time.perf_counter(),
    )
    for name, formula in (
        (name, formula) for names, formula in CURVES.items() for name in names.split()
    ):
        fit = Fit(args.folder, name, formula)
        for place, start in enumerate(fit.starts, 1):
            if args.nudge is not None:
                start = start * random.uniform(0.9, 1.1, len(start))
            b = (
                fit.by_scipy(start)
                if args.solver == "scipy"
                else fit.by_pyomo(start, args.solver, args.form)
            )
            kind, detail = fit.verdict(b)
            counts[kind] += 1
            if kind != "right":
                print(f"{name} from start {place}: {kind}  {detail}", flush=True)
    print(
        ", ".join(
            f"{kind} {counts[kind]}" for kind in ("right", "rough", "local", "failed", "wrong")
        ),
        f"in {time.perf_counter() - began:.1f} s",
    )


if __name__ == "__main__":
    main()
