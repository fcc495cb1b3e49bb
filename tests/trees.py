"""Random expressions of every operation, which can be built in several spellings."""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import MaxExpression, MinExpression

from pyomo_golikov.model.compiled import CompiledModel
from pyomo_golikov.model.reading.components import find_components

FUNCTIONS = "exp log log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"
# Each form has spellings that mean the same. The operands are built anew for each use.
FORMS = [
    [lambda a, b, k: a() + b(), lambda a, b, k: b() + a(), lambda a, b, k: a() - (-b())],
    [lambda a, b, k: k * (a() + 1), lambda a, b, k: k + a() * k],
    [lambda a, b, k: a() - k * b(), lambda a, b, k: -(b() * k - a())],
    [lambda a, b, k: a() * b(), lambda a, b, k: b() * a(), lambda a, b, k: (2 * a()) * (b() / 2)],
    [lambda a, b, k: a() / b(), lambda a, b, k: a() * b() ** -1, lambda a, b, k: 1 / b() * a()],
    [lambda a, b, k: a() ** 2, lambda a, b, k: a() * a(), lambda a, b, k: abs(-a()) ** 2],
    [lambda a, b, k: a() ** 3, lambda a, b, k: a() * a() * a()],
    [lambda a, b, k: a() ** -2, lambda a, b, k: 1 / a() ** 2],
    [lambda a, b, k: pyo.sqrt(a()), lambda a, b, k: a() ** 0.5],
    [lambda a, b, k: abs(k) ** a(), lambda a, b, k: pyo.exp(math.log(abs(k)) * a())],
    [lambda a, b, k: abs(a() - b()), lambda a, b, k: abs(b() - a())],
    [
        lambda a, b, k: MaxExpression((a(), b() + k)),
        lambda a, b, k: pyo.Expr_if(b() + k <= a(), a(), b() + k),
    ],
    [lambda a, b, k: MinExpression((a(), b())), lambda a, b, k: pyo.Expr_if(a() <= b(), a(), b())],
    [lambda a, b, k: a() ** k],
    [lambda a, b, k: a() ** b()],
    [lambda a, b, k: pyo.Expr_if(a() >= k, pyo.log(a() - k + 1), b())],
]
UNARY = [[lambda a, b, k, name=name: getattr(pyo, name)(a())] for name in FUNCTIONS.split()]


def expression(seed, leaves, depth, spelling=0, forms=2 * FORMS + UNARY):
    """Return the expression of this seed. Each `spelling` writes it in another way."""
    random = np.random.default_rng(seed)
    if not depth:
        return leaves[random.integers(len(leaves))]
    ways, k = (
        forms[random.integers(len(forms))],
        float(random.choice([-3, -2, -0.5, 0.5, 1.5, 2, 4])),
    )
    a, b = (
        lambda own=own, below=below: expression(own, leaves, below, spelling, forms)
        for own, below in zip(
            random.integers(10**9, size=2), (depth - 1, random.integers(depth)), strict=True
        )
    )
    return ways[spelling and (seed + spelling) % len(ways)](a, b, k)


def problem_of(model):
    return CompiledModel(find_components(model)).problem()
