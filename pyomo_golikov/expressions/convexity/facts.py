"""What is known of a function within the bounds, and the rules by which operations pass that on.

These are the rules of composition (Boyd and Vandenberghe, "Convex Optimization", 2004, section 3.2).
Norms, log-sum-exp, x²/y and geometric means all follow from two more numbers, `p` and `q`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from ..terms.tape import POWERS, SUMS

INF = math.inf
_EXPONENTS = {token: float(exponent) for exponent, token in POWERS.items()}
_SUMS = frozenset(SUMS.values())

Multiple = tuple[Hashable, int]  # a subexpression, and the sign of the constant that multiplies it


class Facts(NamedTuple):
    """They hold on the function's domain, which is convex if the function is convex or concave."""

    low: float = -INF
    high: float = INF
    degree: float = INF  # as a polynomial
    convex: bool = False
    concave: bool = False
    p: float = 0.0  # if not 0, f >= 0 and f^(1/p) is convex. With inf, log f is
    q: float = INF  # if finite, f >= 0 and f^(1/q) is concave
    key: Hashable = None  # equal for equal subexpressions of one term
    base: Multiple | None = None  # f is a multiple of this
    ratio: Multiple | None = None  # f is u/v, with this affine u and a concave v >= 0
    log: Multiple | None = None  # f is c + a log(u/v), with that u, and the sign of a


def completed(facts: Facts) -> Facts:
    """With what follows from the rest."""
    low, high, degree, convex, concave, p, q = facts[:7]
    low, high = low if low == low else -INF, high if high == high else INF
    if degree <= 1:
        convex = concave = True
    if p or q < INF:
        low = max(low, 0.0)
    if low >= 0:
        p = INF if not degree else max(p, float(convex))
        q = 0.0 if not degree else min(q, 1.0) if concave else q
    return Facts(low, high, degree, convex or p >= 1, concave or q <= 1, p, q, *facts[7:])


def apply(token: Any, args: list[Facts]) -> Facts:
    if token in _SUMS:
        found = functools.reduce(_sum, args)
    elif token in _EXPONENTS:
        found = _power(args[0], _EXPONENTS[token])
    else:
        found = _RULES[token](*args) if token in _RULES else Facts()
    key = token, *(arg.key for arg in args)
    degree = found.degree if any(arg.degree for arg in args) else 0
    return completed(found._replace(degree=degree, key=key, base=found.base or (key, 1)))


def _constant(value: float) -> Facts:
    return completed(Facts(value, value, 0))


def _times(a: float, b: float) -> float:
    return a * b if a and b else 0.0


def _range_of_product(a: Facts, b: Facts) -> tuple[float, float]:
    corners = [_times(x, y) for x in a[:2] for y in b[:2]]
    return min(corners), max(corners)


def _image(function: Callable[[float], float], a: Facts) -> tuple[float, float]:
    """Under a monotonic function that is infinite where it raises."""
    ends = []
    for end in a[:2]:
        try:
            ends.append(function(end))
        except (OverflowError, ZeroDivisionError):
            ends.append(INF)
    return min(ends), max(ends)


def _signed(multiple: Multiple | None, sign: int) -> Multiple | None:
    return (multiple[0], multiple[1] * sign) if multiple else None


def _negative(a: Facts) -> Facts:
    turned = Facts(-a.high, -a.low, a.degree, a.concave, a.convex)
    return completed(turned._replace(base=_signed(a.base, -1), log=_signed(a.log, -1)))


def _sum(a: Facts, b: Facts) -> Facts:
    """Minkowski's inequality gives p and q."""
    p, q = min(a.p, b.p), max(a.q, b.q)
    log = b.log if not a.degree else a.log if not b.degree else None
    ends, shape = (a.low + b.low, a.high + b.high), (a.convex and b.convex, a.concave and b.concave)
    degree = max(a.degree, b.degree)
    return completed(Facts(*ends, degree, *shape, p * (p >= 1), q if q <= 1 else INF, log=log))


def _scaled(a: Facts, factor: Facts) -> Facts:
    low, high = _range_of_product(a, factor)
    if factor.low == factor.high == 0:
        return _constant(0.0)
    if factor.low < 0 < factor.high:
        return Facts(low, high, a.degree)
    same = a if factor.low >= 0 else _negative(a)
    return same._replace(low=low, high=high)


def _product(a: Facts, b: Facts) -> Facts:
    """Hölder's inequality gives q."""
    if not (a.degree and b.degree):
        return _scaled(*((a, b) if a.degree else (b, a)))
    low, high = _range_of_product(a, b)
    if a.base and b.base and a.base[0] == b.base[0]:
        square = _power(a, 2.0)._replace(low=0.0, high=max(high, -low))
        return square if a.base[1] == b.base[1] else _negative(completed(square))
    for u, log in ((a, b.log), (b, a.log)):
        if log and u.base and u.base[0] == log[0]:  # the relative entropy u log(u/v)
            return Facts(convex=u.base[1] == log[1], concave=u.base[1] != log[1])
    if a.high <= 0 or b.high <= 0:
        a, b = (_negative(part) if part.high <= 0 else part for part in (a, b))
    p = INF if a.p == b.p == INF else 0.0
    size = completed(Facts(*_range_of_product(a, b), a.degree + b.degree, p=p, q=a.q + b.q))
    return size if (size.low, size.high) == (low, high) else _negative(size)


def _quotient(a: Facts, b: Facts) -> Facts:
    if b.low < 0 and b.high <= 0:
        return _negative(completed(_quotient(a, _negative(b))))
    inverse = completed(_power(b, -1.0)._replace(degree=INF if b.degree else 0))
    if not (a.degree and b.degree):
        return _product(a, inverse)
    if a.low < 0 and a.high <= 0:
        return _negative(completed(_quotient(_negative(a), b)))
    ratio = a.base if a.degree == 1 and b.q <= 1 else None
    return Facts(*_range_of_product(a, inverse), p=a.p - b.q if a.p > b.q else 0.0, ratio=ratio)


def _absolute(a: Facts) -> Facts:
    if a.low >= 0 or a.high <= 0:
        return (a if a.low >= 0 else _negative(a))._replace(degree=INF if a.degree else 0)
    return completed(Facts(0.0, max(-a.low, a.high), convex=a.degree <= 1))


def _where_positive(a: Facts) -> Facts:
    """Only a concave function is sure to be positive on a convex set."""
    if a.low >= 0:
        return a
    ends = a._replace(low=0.0, high=max(a.high, 0.0))
    return completed(ends) if a.concave else Facts(*ends[:2], ratio=a.ratio)


def _power(a: Facts, exponent: float) -> Facts:
    if exponent in (0, 1):
        return a if exponent else _constant(1.0)
    is_whole = exponent.is_integer()
    degree = a.degree * exponent if is_whole and exponent > 0 else INF
    if is_whole and exponent % 2 and a.low < 0:
        if a.high > 0:
            return Facts(degree=degree)
        return _negative(completed(_power(_negative(a), exponent)))
    a = _absolute(a) if is_whole else _where_positive(a)
    ends = _image(lambda x: x**exponent, a)
    if exponent < 0:
        return Facts(*ends, p=INF if a.q < INF else 0.0)
    return Facts(*ends, degree, p=a.p * exponent, q=a.q * exponent)


def _any_power(a: Facts, b: Facts) -> Facts:
    if not b.degree and b.low == b.high and math.isfinite(b.low):
        return _power(a, b.low)
    if not a.degree and a.low > 0:
        return _exp(completed(_product(b, _log(a)._replace(degree=0))))
    return Facts()


def _exp(a: Facts) -> Facts:
    return Facts(*_image(math.exp, a), p=INF if a.convex else 0.0)


def _log(a: Facts) -> Facts:
    log, a = a.base if a.degree == 1 else a.ratio, _where_positive(a)
    ends = _image(lambda x: math.log(x) if x else -INF, a)
    return Facts(*ends, convex=a.p == INF, concave=a.q < INF, log=log)


def _largest(*args: Facts) -> Facts:
    low, high = max(arg.low for arg in args), max(arg.high for arg in args)
    return Facts(low, high, convex=all(arg.convex for arg in args))


def _s_shaped(function: Callable[[float], float]) -> Callable[[Facts], Facts]:
    """It rises, and is convex below 0 and concave above."""
    return lambda a: Facts(
        *_image(function, a), INF, a.convex and a.high <= 0, a.concave and a.low >= 0
    )


def _wave(crest: float) -> Callable[[Facts], Facts]:
    def rule(a: Facts) -> Facts:
        on_the_crest = (
            a.degree <= 1 and crest - math.pi / 2 <= a.low and a.high <= crest + math.pi / 2
        )
        return Facts(0.0, 1.0, concave=True) if on_the_crest else Facts(-1.0, 1.0)

    return rule


_RULES: dict[Any, Callable[..., Facts]] = {
    "neg": _negative,
    "*": _product,
    "/": _quotient,
    "**": _any_power,
    "sqrt": lambda a: _power(a, 0.5),
    "exp": _exp,
    "log": _log,
    "log10": lambda a: _scaled(completed(_log(a)), _constant(1 / math.log(10))),
    "abs": _absolute,
    "max": _largest,
    "min": lambda *args: _negative(completed(_largest(*map(_negative, args)))),
    "cosh": lambda a: Facts(1.0, p=INF if _absolute(a).convex else 0.0),
    "sin": _wave(math.pi / 2),
    "cos": _wave(0.0),
    "atan": _s_shaped(math.atan),
    "tanh": _s_shaped(math.tanh),
    "asinh": _s_shaped(math.asinh),
}
