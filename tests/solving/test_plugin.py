import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_chance import ChanceConstraint, ChanceError, Expectation, RandomParam
from pyomo_chance.examples import portfolio
from pyomo_chance.masters.highs import HighsMaster

from ..models import (
    HEURISTICS,
    packing,
    report,
    service,
    snapshot,
    solve,
    stock,
    stocks,
    values,
    weights,
)

METHODS = [*HEURISTICS, "big-m", "cvar"]


def test_three_ways_to_give_options():
    m, solver = packing(weights()), pyo.SolverFactory("asm", method="band")
    assert solver.solve(m).chance.method == "band"
    solver.options["method"] = "fpnd"
    assert solver.solve(m).chance.method == "fpnd"
    assert solver.solve(m, method="pnd").chance.method == "pnd"
    assert solver.solve(m).chance.method == "fpnd"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methd": "band"}, "'methd'.*'method'"),
        ({"method": "asm"}, '"asm-1"'),
        ({"weight": 2}, "weight"),
        ({"scenarios": 0}, "scenarios"),
        ({"time_limit": -1}, "time_limit"),
        ({"solver": "nonesuch"}, "nonesuch.*not available"),
        ({"solver_options": {"presolv": "on"}}, "presolv"),
        ({"solver": "gurobi", "solver_options": {"Nonesuch": 1}}, "Nonesuch"),
    ],
)
def test_bad_options(options, message):
    m = packing(weights())
    before = snapshot(m)
    with pytest.raises(ChanceError, match=message):
        solve(m, **options)
    assert snapshot(m) == before


def test_gurobi_licence_limit():
    if not limited_gurobi():
        pytest.skip("this Gurobi licence has no size limit")
    with pytest.raises(ChanceError, match=r"licence.*2,000.*highs"):
        solve(stocks(2_500), method="fgr-p", solver="gurobi")


def limited_gurobi():
    from pyomo.contrib.solver.common.factory import SolverFactory

    return SolverFactory("gurobi_direct").available().name == "LimitedLicense"


def test_coefficients_too_large():
    m = packing(weights())
    m.huge = pyo.Constraint(expr=1e16 * m.x[0] <= 1)
    with pytest.raises(ChanceError, match=r"'huge'.*too large"):
        solve(m)
    data = weights(10_000)
    data[4_321, 1] = 1e16
    with pytest.raises(ChanceError, match=r"'fit'.*too large"):
        solve(packing(data, probability=1))


def test_only_values_change():
    m = packing(weights())
    solve(m)
    before = snapshot(m)
    solve(m)
    assert snapshot(m) == before


def test_solution_can_be_loaded_later():
    m = packing(weights())
    results = solve(m, load_solutions=False)
    assert m.x[2].value is None
    m.solutions.load_from(results)
    assert pyo.value(m.worth) == pytest.approx(results.chance.objective)


@pytest.mark.parametrize("solver", ["highs", "gurobi", "appsi_highs"])
@pytest.mark.parametrize("method", ["auto", "asm-1", "fpnd", "big-m"])
def test_duals_are_the_objectives_slopes(method, solver):
    def build(extra):
        m = packing(weights(30), value=[1, 0.2, 2])
        m.least = pyo.Constraint(expr=m.x[1] >= 0.1 + extra + 0.01 * m.x[0])
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m

    m = build(0)
    base = report(m, method=method, solver=solver).objective
    slope = (report(build(1e-4), method=method, solver=solver).objective - base) / 1e-4
    # Pyomo reads the row as "right side - x[1] <= 0".
    assert m.dual[m.least] == pytest.approx(-slope, rel=1e-3)


def test_report(capsys):
    m = service(np.random.default_rng(0).random((50, 2)))
    m.add_component("<b>", ChanceConstraint(expr=m.level[0] >= m.demand[0], probability=0.6))
    results = solve(m, tee=True)
    found = results.chance
    assert "violations" in capsys.readouterr().out
    assert pyo.check_optimal_termination(results) and found.gap == pytest.approx(0, abs=1e-6)
    assert results.problem.upper_bound == found.objective == found.history[-1].best
    assert found[m.cover].risk_bound is None and "sample only" in str(found)
    assert found.to_frame().loc["cover", "violations"] == found["cover"].violations == 5
    assert "&lt;b&gt;" in found._repr_html_() and "<b>" not in found._repr_html_()
    with pytest.raises(KeyError, match="level"):
        found[m.level]


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (True, True), (False, False)])
def test_progress_bar_is_silent_in_pipes(progress, shown, capsys, monkeypatch):
    monkeypatch.setattr("pyomo_chance.solving.monitor._QUIET_SECONDS", 0)
    solve(stocks(), method="asm-1", progress=progress)
    assert ("solves" in capsys.readouterr().err) == shown


@pytest.mark.study
def test_command_line(tmp_path):
    (tmp_path / "model.py").write_text(
        "from pyomo_chance.examples.portfolio import build, sample\nmodel = build(sample(500))\n"
    )
    command = [
        sys.executable,
        "-m",
        "pyomo.scripting.pyomo_main",
        "solve",
        "--solver=asm",
        "model.py",
    ]
    command += ["--solver-options=method=asm-1 seed=1", "--results-format=json"]
    subprocess.run(command, cwd=tmp_path, check=True)
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert solution["Objective"]["gain"]["Value"] == pytest.approx(
        report(stocks(500), method="asm-1").objective
    )


def test_example(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["portfolio", "--scenarios", "30000"])
    portfolio.main()
    assert "Allocation" in (out := capsys.readouterr().out) and "1,500" in out


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt, "userInterrupt"), (RuntimeError, "solverFailure")]
)
@pytest.mark.parametrize(("method", "survives"), [("auto", True), ("fpnd", True), ("asm-1", False)])
def test_trouble_in_mid_run(error, status, method, survives, monkeypatch):
    m, calls, original = stocks(2_000), [], HighsMaster.solve

    def failing(self, limits):
        calls.append(1)
        if len(calls) > (150 if survives else 5):
            raise error
        return original(self, limits)

    with monkeypatch.context() as patch:
        patch.setattr(HighsMaster, "solve", failing)
        results = solve(m, method=method)
    assert str(results.solver.termination_condition) == status
    if survives:
        assert (portfolio.sample(2_000) @ values(m.x) < 0.95 - 1e-6).sum() <= 100
    else:
        assert m.x["cash"].value is None
    assert report(m, method="band").status == "feasible"


@pytest.mark.study
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_an_integer_solve():
    code = """
import os, signal, threading
from pyomo_chance.masters.highs import HighsMaster
from tests.models import report, stocks
signal.signal(signal.SIGINT, signal.default_int_handler)
run = HighsMaster._run_in_a_thread
def run_and_interrupt(self, interrupts):
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    return run(self, interrupts)
HighsMaster._run_in_a_thread = run_and_interrupt
found = report(stocks(2000), method="big-m")
print(found.status, found.objective > 1.1)
"""
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    output = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=root, timeout=200)
    assert output.split() == ["userInterrupt", "True"]


@pytest.mark.study
def test_time_limit():
    found = report(stocks(2_000), method="big-m", time_limit=4)
    assert found.status == "maxTimeLimit" and found.objective < found.bound
    assert report(stocks(), time_limit=0).status == "maxTimeLimit"


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_threads(solver):
    def work(seed):
        return report(stocks(500, seed), method="asm-2", solver=solver).objective

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, range(4))) == [work(seed) for seed in range(4)]


@pytest.mark.parametrize("method", ["auto", "asm-1", "band", "fpnd", "cvar", "big-m"])
@pytest.mark.parametrize(
    ("first", "second", "unit", "money"),
    [(1e6, 1e-3, 1, 1), (1, 1, 1e6, 1), (1, 1, 1e-6, 1), (1e-6, 1e-6, 1e3, 1e-9), (1e9, 1, 1, 1e9)],
)
def test_units_do_not_change_decisions(method, first, second, unit, money):
    def decisions(first, second, unit, money):
        m = packing(weights(40) / unit, value=np.array([1, 1.1, 1.2]) * money / unit)
        m.x.setub(unit)
        m.v = RandomParam(m.items_, samples=weights(40, seed=1) * second / unit)
        loads = [sum(r[i] * m.x[i] for i in m.items_) for r in (m.w, m.v)]
        m.fit.set_value([first * loads[0] <= first, loads[1] <= second])
        m.mix = pyo.Constraint(expr=second * m.x[0] >= 0.3 * second * m.x[2])
        solve(m, method=method)
        return values(m.x) / unit

    assert decisions(first, second, unit, money) == pytest.approx(decisions(1, 1, 1, 1), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_solver_that_overlooks_small_misses(method):
    m = packing(weights(60) * 1e-3 + 0.7, max_violations=3)
    found = report(m, method=method, solver_options={"primal_feasibility_tolerance": 1e-4})
    assert found.objective == pytest.approx(1.668, abs=0.01) and found[m.fit].violations <= 3


@pytest.mark.parametrize("method", METHODS)
class TestEdges:
    def test_one_scenario_or_all_equal(self, method):
        for demand in ([4.0], [4.0] * 30):
            assert report(stock(demand), method=method).objective == pytest.approx(4)

    def test_none_may_fail(self, method):
        found = report(stock(np.arange(9), max_violations=0), method=method)
        assert found.objective == pytest.approx(8)
        assert found.status == ("feasible" if method == "cvar" else "optimal")

    def test_all_may_fail(self, method):
        assert report(
            packing(weights(5), max_violations=7), method=method
        ).objective == pytest.approx(3.3)
        assert report(stock([1, 2], max_violations=2), method=method).status == "unbounded"

    def test_no_objective(self, method):
        m = stock(np.arange(20))
        m.del_component("cost")
        assert report(m, method=method).status == "optimal" and m.level.value >= 17 - 1e-6

    def test_no_chance_constraint(self, method):
        m = packing(weights())
        m.fit.deactivate()
        assert (report(m, method=method).status, pyo.value(m.worth)) == (
            "optimal",
            pytest.approx(3.3),
        )

    def test_no_variable_left(self, method):
        m = stock(np.arange(20))
        m.level.fix(19)
        assert report(m, method=method).objective == 19
        m.level.fix(3)
        assert report(m, method=method).status in ("infeasible", "noSolution")

    def test_infeasible_without_scenarios(self, method):
        m = packing(weights())
        m.impossible = pyo.Constraint(expr=m.x[0] >= 2)
        assert report(m, method=method).status == "infeasible"

    def test_quadratic_objective(self, method):
        m = stock(np.repeat([1.0, 2.0], 10), probability=0.9)
        m.y = pyo.Var()
        m.cost.set_value(m.level + (m.y - 3) ** 2 + 1)
        assert report(m, method=method).objective == pytest.approx(3, abs=1e-5)


def test_variable_only_in_a_chance_row():
    m = stock(np.arange(10))
    m.help = pyo.Var(bounds=(0, 3))
    m.cover.set_value(m.level + m.help >= m.demand)
    assert (report(m).objective, m.help.value) == pytest.approx((5, 3))


def test_pyomo_units():
    m, units = pyo.ConcreteModel(), pyo.units
    m.level = pyo.Var(units=units.kg)
    m.demand = RandomParam(samples=1000 * np.arange(10), units=units.g)
    m.cost = pyo.Objective(expr=m.level + Expectation(units.convert(m.demand, units.kg)))
    m.cover = ChanceConstraint(
        expr=m.level >= units.convert(m.demand, units.kg) + 1 * units.kg, probability=0.9
    )
    assert report(m).objective == pytest.approx(9 + 4.5)


def test_disjunction():
    m = stock(np.arange(10))
    m.level.bounds = (0, 20)
    m.size = Disjunction(expr=[[m.level <= 5], [m.level >= 12]])
    with pytest.raises(ChanceError, match=r"gdp.bigm"):
        solve(m)
    other_order = pyo.TransformationFactory("chance.bigm").create_using(m)
    for model in (m, other_order):
        pyo.TransformationFactory("gdp.bigm").apply_to(model)
    assert report(other_order).objective == pytest.approx(12)
    assert report(m).objective == pytest.approx(12)


def test_ordered_set():
    m = packing(weights())
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(ChanceError, match="SOSConstraint"):
        solve(m)
    assert report(m, solver="gurobi").objective == pytest.approx(1.2)
