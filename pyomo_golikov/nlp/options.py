"""Every option, declared once. Both solver interfaces, the command and the docs derive from this."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from .errors import OptionError


@dataclass(frozen=True)
class Kind:
    """What an option takes: words for people, and a reader that raises ValueError otherwise."""

    description: str
    read: Callable[[Any], Any]


def _as_float(value: Any) -> float:
    if isinstance(value, str):
        if re.fullmatch(r"\s*[-+]?[\d.]*,[\d.,]+([eEdD][-+]?\d+)?\s*", value):
            raise ValueError("write a decimal point, not a decimal comma or a thousands separator")
        value = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", value)  # Fortran's 1d-8, as Ipopt reads
        try:
            return float(value)
        except ValueError:
            raise ValueError from None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError
    return float(value)


def _number(description: str, holds: Callable[[float], bool], cast: type = float) -> Kind:
    def read(value: Any) -> Any:
        number = _as_float(value)
        if not holds(number):
            raise ValueError
        return cast(number)

    return Kind(description, read)


def _read_flag(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("yes", "true", "on", "1", "no", "false", "off", "0"):
        raise ValueError
    return word in ("yes", "true", "on", "1")


def one_of(*words: str) -> Kind:
    def read(value: Any) -> str:
        word = value.strip().lower() if isinstance(value, str) else None
        if word not in words:
            raise ValueError
        return word

    return Kind(", ".join(f'"{word}"' for word in words), read)


def _or_function(kind: Kind, arguments: str) -> Kind:
    return Kind(
        f"{kind.description}, or a function of {arguments}",
        lambda value: value if callable(value) else kind.read(value),
    )


def _require(holds: Callable[[Any], bool], description: str) -> Kind:
    def read(value: Any) -> Any:
        if not holds(value):
            raise ValueError
        return value

    return Kind(description, read)


FINITE = _number("a number", math.isfinite)
POSITIVE = _number("a positive number", lambda x: 0 < x < math.inf)
LIMIT = _number("a number, 0 or more", lambda x: x >= 0)
COUNT = _number("a whole number, 0 or more", lambda x: x >= 0 and x.is_integer(), int)
POSITIVE_COUNT = _number("a whole number, 1 or more", lambda x: x >= 1 and x.is_integer(), int)
FLAG = Kind('True or False ("yes" or "no")', _read_flag)
FUNCTION = _require(callable, "a function")
EXECUTOR = _require(
    lambda value: hasattr(value, "submit"), "a `concurrent.futures` executor or a Dask `Client`"
)
PATH = _require(lambda value: isinstance(value, (str, os.PathLike)), "a file name")
MULTIPLIERS = Kind(
    "a number, or a mapping from constraints to numbers",
    lambda value: (
        [(key, FINITE.read(p)) for key, p in value.items()]
        if hasattr(value, "items")
        else FINITE.read(value)
    ),
)


def _option(default: Any, kind: Kind, group: str, meaning: str) -> Any:
    return dataclasses.field(
        default=default, metadata={"kind": kind, "group": group, "help": meaning}
    )


ENDING, METHOD, LETTER, LEVEL, SEARCH, INTEGERS, START, OUTPUT = (
    "When to stop",
    "The method",
    "The paper to the letter",
    "The level method",
    "Search",
    "Integers and proofs",
    "Start and scaling",
    "Output",
)


# fmt: off
@dataclass(frozen=True)
class Options:
    tol: float = _option(1e-8, POSITIVE, ENDING,
        "The largest error allowed in each condition of optimality, relative to its own terms.")
    constr_viol_tol: float = _option(1e-4, POSITIVE, ENDING,
        "The largest violation of a constraint in your own units. It applies as well as `tol`.")
    dual_inf_tol: float = _option(1.0, POSITIVE, ENDING,
        "The same limit for the derivatives of the Lagrangian.")
    compl_inf_tol: float = _option(1e-4, POSITIVE, ENDING,
        "The same limit for each multiplier times the distance to its constraint's limit.")
    acceptable_tol: float = _option(1e-6, POSITIVE, ENDING,
        "This takes the place of `tol` if rounding or degeneracy keeps a run from reaching that.")
    acceptable_iter: int = _option(15, COUNT, ENDING,
        "So many steps in a row within `acceptable_tol` end a run. With 0, only `tol` will do.")
    acceptable_constr_viol_tol: float = _option(1e-2, POSITIVE, ENDING,
        "As `constr_viol_tol`, on top of `acceptable_tol`.")
    acceptable_dual_inf_tol: float = _option(1e10, POSITIVE, ENDING,
        "As `dual_inf_tol`, on top of `acceptable_tol`.")
    acceptable_compl_inf_tol: float = _option(1e-2, POSITIVE, ENDING,
        "As `compl_inf_tol`, on top of `acceptable_tol`.")
    acceptable_obj_change_tol: float = _option(1e20, LIMIT, ENDING,
        "A step counts for `acceptable_iter` only if the objective's relative change is below this.")
    max_iter: int = _option(3000, COUNT, ENDING,
        "The limit on Newton steps. It applies anew to each of the `starts` and to each node.")
    max_outer_iter: int = _option(500, COUNT, ENDING,
        "The limit on outer steps, each of which updates the multipliers.")
    time_limit: float = _option(math.inf, LIMIT, ENDING,
        "The limit in seconds on the whole solve, including the time to read the model.")
    max_cpu_time: float = _option(math.inf, LIMIT, ENDING,
        "The same, in seconds of the solving thread's processor time.")

    method: str = _option("simple", one_of("simple", "newton", "corrected", "seidel", "level"),
        METHOD, "The update of the multipliers: the paper's (6), (7), (8), Seidel process or section 4.")
    phi: Any = _option("phi5", _or_function(one_of("phi5", "phi4"), "g and p"), METHOD,
        "The function φ for inequalities.")
    phi_eq: Any = _option("phi1", _or_function(one_of("phi1", "phi2", "phi3"), "g and p"), METHOD,
        "The function φ for equalities.")
    h: float = _option(0.1, POSITIVE, METHOD, "The exponent h of φ⁵.")
    psi: Any = _option("quartic", _or_function(one_of("quartic", "cubic", "square"), "z"), METHOD,
        "The function ψ within φ⁴ and φ⁵: z⁴, z³ or z².")
    tau: float | None = _option(None, POSITIVE, METHOD,
        "The first penalty τ. By default it is 1e4, or 10 with `fixed_tau` or the level method.")
    seidel_blocks: int | None = _option(None, POSITIVE_COUNT, METHOD,
        "The blocks of a Seidel sweep. By default each constraint is one, or there are 4 beyond 20.")
    threads: int = _option(1, POSITIVE_COUNT, METHOD,
        "The threads for factorising matrices. Only models such as 3-D meshes can gain by them.")

    fixed_tau: bool = _option(False, FLAG, LETTER,
        "Hold τ at `tau` for every constraint, and leave out the safeguards that would change p.")
    inner_tol: Any = _option(None, _or_function(POSITIVE, "s"), LETTER,
        "H is minimised until no derivative exceeds this. By default it falls with the barrier.")
    p0: Any = _option(None, MULTIPLIERS, LETTER,
        "The first multipliers, in the paper's signs: by default 0 on equalities, 1 on inequalities.")

    level_rule: str = _option("bound",
        one_of("bound", "morrison", "razumikhin", "first", "second", "third"), LEVEL,
        "How p and the level μ move: μ = F_s, R_s or f(x_s) with p = 0, or a version of (12).")
    gamma: Any = _option("square", _or_function(one_of("square", "quartic"), "q"), LEVEL,
        "The function γ of (11): q² as in (13), or q⁴.")
    level0: float | None = _option(None, FINITE, LEVEL,
        "The first level μ₀, short of the optimum. By default it comes from the exterior penalty.")

    starts: int = _option(1, POSITIVE_COUNT, SEARCH,
        "Solve from so many starting points, yours among them, and keep the best solution.")
    seed: int = _option(0, COUNT, SEARCH,
        "The seed of the random numbers that choose those points and guide the search.")
    executor: Any = _option(None, EXECUTOR, SEARCH,
        "It solves a continuous model from the further points side by side.")

    prove: bool = _option(False, FLAG, INTEGERS,
        "Search on until the optimum is proved to be global, or the model to be infeasible.")
    rel_gap: float = _option(1e-4, LIMIT, INTEGERS,
        "The search ends once no point can beat the best by more than this share of its objective.")
    abs_gap: float = _option(0.0, LIMIT, INTEGERS, "The same, in the objective's own units.")
    max_nodes: float = _option(math.inf, LIMIT, INTEGERS,
        "The limit on the nodes of the search, those of HiGHS included.")

    scaling: str = _option("gradient", one_of("gradient", "none"), START,
        "Scale the Vars, the constraints and the objective, or take the model as it is.")
    rewrite: bool = _option(True, FLAG, START,
        "Restate `abs`, `max`, long sums and the like in a form that solves well.")
    relax_integers: bool = _option(False, FLAG, START,
        "Take integer Vars for continuous within their bounds. Their domains are left as they are.")
    mu_init: float | None = _option(None, POSITIVE, START,
        "The first weight of the barrier. By default it is 0.1, and far less in a warm start.")
    bound_push: float = _option(0.01, POSITIVE, START,
        "How far a starting value is moved off a bound, relative to the bound and to the range.")
    warm_start_init_point: bool = _option(False, FLAG, START,
        "Start from the multipliers in the suffixes `dual`, `ipopt_zL_in` and `ipopt_zU_in`.")
    reuse: bool = _option(True, FLAG, START,
        "Keep what was read of the model, and the multipliers, for the next solve.")
    halt_on_ampl_error: bool = _option(False, FLAG, START,
        "Raise an error at any undefined value, instead of moving the Vars or shortening the step.")

    print_level: int = _option(5, COUNT, OUTPUT,
        "The log shows nothing at 0, the outcome from 1, outer steps from 3, every step from 5.")
    output_file: Any = _option(None, PATH, OUTPUT, "Write the log to this file too.")
    keep_iterates: bool = _option(False, FLAG, OUTPUT,
        "Keep the values x and the multipliers p of each outer step in the history.")
    callback: Any = _option(None, FUNCTION, OUTPUT,
        "It is called with each `OuterStep`, x and p included. If it returns True, the solve stops.")

    @property
    def is_to_the_letter(self) -> bool:
        """Whether each (4) is solved as exactly as section 5 asks."""
        return self.fixed_tau or self.inner_tol is not None

    @property
    def is_plain(self) -> bool:
        """Whether a method of the paper is to be shown as it is, without rewrites or probes."""
        return self.is_to_the_letter or self.method == "level"

    @property
    def may_rewrite(self) -> bool:
        return self.rewrite and not self.is_plain
# fmt: on


DECLARED = {field.name: field for field in dataclasses.fields(Options)}


def read_value(name: str, kind: Kind, value: Any) -> Any:
    try:
        return kind.read(value)
    except ValueError as error:
        hint = f": {error}" if str(error) else ""
        raise OptionError(
            f"Option '{name}' takes {kind.description}, not {value!r}{hint}."
        ) from None


def make_options(given: Mapping[str, Any], other_names: Iterable[str] = ()) -> Options:
    """Check `given`. None stands for the default. `other_names` may be suggested for a typo."""
    values = {}
    for name, value in given.items():
        if name not in DECLARED:
            near = difflib.get_close_matches(name, [*DECLARED, *other_names], 1, 0.5)
            hint = f" Did you mean '{near[0]}'?" if near else ""
            raise OptionError(f"Unknown option '{name}'.{hint}")
        if value is not None:
            values[name] = read_value(name, DECLARED[name].metadata["kind"], value)
    return Options(**values)
