"""What HiGHS, Pyomo and the AMPL protocol expect of a solver for models with integers."""

import random
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.gdp import Disjunction

from pyomo_golikov.graph.propagation import Box
from pyomo_golikov.linalg.rows import Rows
from pyomo_golikov.plugin.ampl.command import main
from pyomo_golikov.solver.branch.bounds.conditioning import conditioned


def solve(model, **keywords):
    return pyo.SolverFactory("golikov").solve(model, **keywords)


def knapsack(seed):
    """With the seeds 1, 2 and 3, the best loads are worth 354, 329 and 299."""
    draw, m = random.Random(seed).randint, pyo.ConcreteModel()
    weights, worths = [draw(10, 60) for _ in range(12)], [draw(10, 60) for _ in range(12)]
    m.x = pyo.Var(range(12), within=pyo.Binary)
    m.worth = pyo.Expression(expr=sum(a * m.x[i] for i, a in enumerate(worths)))
    m.room = pyo.Constraint(
        expr=sum(a * m.x[i] for i, a in enumerate(weights)) <= sum(weights) // 2
    )
    m.goal = pyo.Objective(expr=m.worth, sense=pyo.maximize)
    return m


def market_split(rows, columns, has_slack=True):
    """HiGHS finds good points for this at once, but no proof within seconds."""
    draw, m = random.Random(1).randint, pyo.ConcreteModel()
    m.x, m.shares = pyo.Var(range(columns), within=pyo.Binary), pyo.ConstraintList()
    m.miss = pyo.Var(range(rows), [0, 1], bounds=(0, None if has_slack else 0))
    for j in range(rows):
        sizes = [draw(0, 99) for _ in range(columns)]
        share = sum(a * m.x[i] for i, a in enumerate(sizes))
        m.shares.add(share + m.miss[j, 0] - m.miss[j, 1] == sum(sizes) // 2)
    m.goal = pyo.Objective(expr=sum(m.miss.values()))
    return m


def near_four():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.goal = pyo.Objective(expr=(m.x - 4) ** 2)
    return m


def python(code):
    """Return the last word that the code prints in a Python of its own, with this file's names."""
    here = Path(__file__)
    start = f"import sys; sys.path.insert(0, {str(here.parent)!r}); from {here.stem} import *\n"
    command = [sys.executable, "-c", start + textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()[-1]


@pytest.fixture
def alarm():
    """Call a handler after so many seconds of processor time."""
    before = signal.getsignal(signal.SIGVTALRM)

    def start(seconds, handler):
        signal.signal(signal.SIGVTALRM, handler)
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)

    yield start
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, before)


def sol_code(path):
    (line,) = [line for line in path.read_text().splitlines() if line.startswith("objno")]
    return int(line.split()[-1])


def test_large_terms_that_cancel_do_not_widen_the_gap():
    """Sales and purchases of 1e9 cancel, and the choice must still be best within rel_gap."""
    m = knapsack(3)
    m.sales, m.purchases = pyo.Var(bounds=(0, 1e9)), pyo.Var(bounds=(0, None))
    m.supply = pyo.Constraint(expr=m.purchases >= m.sales)
    m.contract = pyo.Constraint(expr=m.sales >= 5e8)
    m.goal.expr = m.worth + m.sales - m.purchases
    solve(m)
    assert pyo.value(m.worth) == 299


def test_a_table_in_a_deactivated_constraint_confines_nothing():
    """The table covers 5 to 10, but no active row uses it, so x is free to be 4."""
    m = near_four()
    m.table = PiecewiseLinearFunction(tabular_data={5: 0, 7: 2, 8: -1, 10: 4})
    m.limit = pyo.Constraint(expr=m.table(m.x) >= 3)
    m.limit.deactivate()
    solve(m)
    assert m.x.value == pytest.approx(4, abs=1e-4)


def test_ctrl_c_keeps_the_points_that_highs_has_found(alarm):
    """The dive gives 342, and HiGHS has a point below 100 long before the interrupt."""
    m = market_split(6, 50)
    solve(knapsack(1))  # The imports must not use up the time.
    alarm(2.0, lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        solve(m, timelimit=120)
    assert pyo.value(m.goal) < 100


def test_the_users_own_highs_may_still_choose_its_threads():
    """HiGHS refuses another number of threads than its first run in a thread has had."""
    ending = python("""
        solve(knapsack(1))
        own = pyo.SolverFactory("appsi_highs")
        results = own.solve(knapsack(1), options={"threads": 2}, load_solutions=False)
        print(results.solver.termination_condition)
        """)
    assert ending == "optimal"


def test_an_exception_from_a_signal_handler_ends_the_solve(alarm):
    """A timeout that the user has built on a signal must get through HiGHS's callback."""

    def give_up(*_):
        raise TimeoutError

    solve(knapsack(1))  # The imports must not use up the time.
    alarm(1.0, give_up)
    with pytest.raises(TimeoutError):
        solve(market_split(4, 36), options={"max_cpu_time": 4})


def test_a_forked_worker_solves_after_the_users_own_highs():
    """The parent's pool of HiGHS threads does not exist in the child, which must not wait for it."""
    ending = python("""
        import multiprocessing
        def work():
            return str(solve(market_split(3, 20), timelimit=3).solver.termination_condition)
        pyo.SolverFactory("appsi_highs").solve(market_split(2, 14), options={"threads": 4})
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(work).get(20))
        """)
    assert ending in ("optimal", "maxTimeLimit")


def test_an_objective_of_integers_is_not_called_constant():
    """The objective of a knapsack depends on every one of its Vars."""
    assert "is constant" not in solve(knapsack(1)).solver.message


def test_a_block_with_a_boolean_from_outside_leaves_the_model_as_it_was():
    """The BooleanVar gets its value, and is not tied to a binary of the solver's copy."""
    m = pyo.ConcreteModel()
    m.x, m.is_low, m.part = pyo.Var(bounds=(0, 10)), pyo.BooleanVar(), pyo.Block()
    m.part.goal = pyo.Objective(expr=(m.x - 4) ** 2)
    m.part.side = Disjunction(expr=[[m.x <= 1], [m.x >= 6]])
    low = m.part.side.disjuncts[0].indicator_var
    m.part.tie = pyo.LogicalConstraint(expr=m.is_low.equivalent_to(low))
    solve(m.part)
    assert m.is_low.value is False
    assert m.is_low.get_associated_binary() is None


def test_booleans_are_loaded_from_the_results():
    """With load_solutions=False and load_from, a BooleanVar gets the value that a plain solve gives."""
    m = near_four()
    m.side, m.is_high = Disjunction(expr=[[m.x <= 1], [m.x >= 6]]), pyo.BooleanVar()
    m.tie = pyo.LogicalConstraint(expr=m.is_high.equivalent_to(m.side.disjuncts[1].indicator_var))
    m.solutions.load_from(solve(m, load_solutions=False))
    assert m.is_high.value is True


def test_a_limit_without_a_point_has_its_own_code(tmp_path):
    """AMPL keeps 400 to 449 for a limit with a feasible point, and 470 to 499 for one without."""
    market_split(4, 36, has_slack=False).write(str(tmp_path / "m.nl"))
    main([str(tmp_path / "m.nl"), "-AMPL", "time_limit=1"])
    assert 470 <= sol_code(tmp_path / "m.sol") <= 499


@pytest.mark.parametrize("name", ["mipgap", "MIPGap", "optcr", "mip_rel_gap", "limits/gap"])
def test_other_solvers_names_for_the_gap_work(name):
    assert solve(market_split(4, 36), options={name: 1.0}).solver.termination_condition == "optimal"


def test_the_tolerance_of_highs_is_taken_off_its_bound():
    """The first master is scaled by 1e-13 here, so that an error of 5e-7 in it would be one of 9e6."""
    m, target = pyo.ConcreteModel(), (-963162406.35, -926732581.25)
    m.x = pyo.Var(range(2), within=pyo.Integers, bounds=(-1e10, 1e10))
    m.room = pyo.Constraint(expr=6 * m.x[0] + 4 * m.x[1] <= -9485904765.5)
    m.cost = pyo.Objective(expr=sum((m.x[j] - target[j]) ** 2 for j in range(2)))
    best = 0.65**2 + 0.25**2  # The nearest whole point misses the row, and this is the next.
    assert solve(m).problem.lower_bound <= best + 1e-6
    assert m.cost() == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("big", [1e12, 1e15, 1e16, 1e20])
def test_highs_gets_no_ratio_or_bound_that_can_crash_it(big):
    """From 1e15 on, either can end the process. The row is x <= big y, with x of the size 1,000."""
    rows = Rows.of(np.array([[1.0, -big]]), np.array([-np.inf]), np.array([0.0]))
    box, sizes = Box(np.zeros(2), np.array([np.inf, 1.0])), np.array([1e3, 1.0])
    with np.errstate(all="ignore"):
        model = conditioned(rows, np.ones(2), 0, 0, box, box, sizes, np.array([False, True]), False)
    entries, bounds = np.abs(model.rows.slopes), np.abs(model.box)
    assert (entries[:, None] < 1e15 * entries).all() and (bounds[bounds < np.inf] < 1e15).all()


def test_reduced_costs_leave_whole_bounds_on_an_integer():
    """With a bound of 4.5 on k, a branch would lose k = 4. The best has n = 5 and k = 4."""
    m = pyo.ConcreteModel()
    m.n, m.k = (pyo.Var(within=pyo.Integers, bounds=(1, 6)) for _ in range(2))
    m.u, m.v = pyo.Var(bounds=(0.501, None)), pyo.Var(bounds=(None, 19.988))
    m.square = pyo.Constraint(expr=50 * m.u == 50 * (m.n - 3.3) ** 2)
    m.growth = pyo.Constraint(expr=0.001 * m.v == 0.001 * pyo.exp(0.5 * m.k))
    m.room = pyo.Constraint(expr=2 * m.u - m.v <= -1.588775)
    m.cost = pyo.Objective(expr=1000 * (2 * m.k + m.v - m.n))
    solve(m)
    assert (m.n.value, m.k.value) == (5, 4)


def test_derived_bounds_do_not_mislead_highs():
    """A table in the incremental form, whose pieces only the rows bound. The last piece holds the best."""
    m, target = pyo.ConcreteModel(), 6.674839079020309
    m.x, m.z = pyo.Var(bounds=(-2, 7)), pyo.Var()
    points = {"pw_pts": [-2, -1, -1, 5, 7], "f_rule": [-1, 5, -6, 4, -8]}
    m.table = pyo.Piecewise(m.z, m.x, pw_repn="INC", pw_constr_type="EQ", force_pw=True, **points)
    m.cost = pyo.Objective(expr=3 * (m.x - target) ** 2 - m.z)
    solve(m)
    assert m.x.value == pytest.approx(target - 1)  # There the slopes of the two terms cancel.
