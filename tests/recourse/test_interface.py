import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from benchmarks.two_stage import Network, Staffing
from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Expectation,
    RandomParam,
    RecourseVar,
    compare,
    frontier,
    validate,
)
from pyomo_chance.errors import ModelError
from pyomo_chance.methods.kinds.decomposition import Decomposition

from ..models import report, snapshot, values, without_exact_model

LOADS = pd.Series([3.0, 9.5, 5.0, 7.5, 1.0], index=["mon", "tue", "wed", "thu", "fri"])


def plant(domain=pyo.NonNegativeReals, target=None, **data):
    """Capacity costs 1 and output 0.5. One load in five may go unserved."""
    m = pyo.ConcreteModel()
    m.capacity = pyo.Var(bounds=(0, 20))
    m.output = RecourseVar(domain=domain)
    m.demand = RandomParam(**(data or {"samples": LOADS}))
    m.limit = pyo.Constraint(expr=m.output <= m.capacity)
    m.served = ChanceConstraint(expr=m.output >= m.demand, **(target or {"probability": 0.8}))
    m.cost = pyo.Objective(expr=m.capacity + Expectation(0.5 * m.output))
    return m


def test_recourse_is_a_frame_by_label():
    m = plant()
    result = report(m)
    assert (result.status, result.objective) == ("optimal", pytest.approx(7.5 + 16.5 / 10))
    assert list(result[m.served].violated) == ["tue"]
    frame = result.recourse(m.output)
    assert frame["output"].to_dict() == pytest.approx({**LOADS, "tue": 0.0})
    assert list(result.recourse(m.output, ["fri", "mon"]).index) == ["fri", "mon"]
    with pytest.raises(ChanceError, match="sun"):
        result.recourse(m.output, ["sun"])
    with pytest.raises(ChanceError, match="'capacity' has no recourse values"):
        result.recourse(m.capacity)


def test_weights_decide_what_is_given_up_and_what_it_costs():
    m = plant(samples=LOADS, weights=[4, 1, 2, 1, 2])
    assert report(m).objective == pytest.approx(5 + 0.5 * (12 + 10 + 2) / 10)


def test_without_a_chance_constraint_it_is_a_two_stage_program():
    m = plant()
    m.served.deactivate()
    m.bought = RecourseVar(bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.output + m.bought == m.demand)
    m.cost.expr = m.capacity + Expectation(2 * m.bought)
    result = report(m)
    assert (result.status, m.capacity.value) == ("optimal", pytest.approx(5.0))
    assert result.objective == pytest.approx(5 + 2 * 7 / 5)


def test_constraints_with_and_without_recourse_share_a_model():
    m = plant()
    m.spare = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.repairs = RandomParam(samples=np.arange(10) + 0.5)
    m.covered = ChanceConstraint(expr=m.spare >= m.repairs, probability=0.7)
    m.cost.expr += m.spare
    assert report(m).objective == pytest.approx(9.15 + 7)


def test_integer_recourse_takes_the_extensive_form_and_says_so():
    result = report(plant(pyo.NonNegativeIntegers))
    assert result.objective == pytest.approx(8 + 17 / 10)
    assert "extensive form" in result.message and "integers" in result.message


def test_nonlinear_recourse_takes_the_extensive_form():
    m = plant()
    m.output.setub(20)
    m.cost.expr = m.capacity + Expectation(m.output**2)
    result = report(m)
    # Squares make the largest load the dearest, so it is the one given up.
    assert result.objective == pytest.approx(7.5 + (9 + 25 + 56.25 + 1) / 5, rel=1e-4)
    assert "extensive form" in result.message


def test_a_large_extensive_form_is_refused_with_the_remedy():
    m = plant(pyo.NonNegativeIntegers, samples=np.linspace(0, 9, 300_000))
    with pytest.raises(ChanceError, match=r"(?s)integers.*Use at most [\d,]+ scenarios"):
        report(m)


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_a_scenario_without_any_recourse_is_named(domain):
    m = plant(domain)
    m.capacity.setub(9)
    m.must = pyo.Constraint(expr=m.output >= m.demand)
    result = report(m)
    assert result.status == "infeasible" and "tue" in result.message


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_unbounded_recourse_is_named(domain):
    m = plant()
    m.sold = RecourseVar(domain=domain)
    m.least = pyo.Constraint(expr=m.sold >= m.demand)
    m.cost.expr -= Expectation(m.sold)
    with pytest.raises(ModelError, match=r"mon.* is unbounded"):
        report(m)


def test_validate_solves_each_fresh_scenario():
    staffing = Staffing(4, 6, 700)
    fresh, staffing.calls = staffing.calls[200:], staffing.calls[:200]
    m = staffing.model()
    report(m)
    risk = validate(m, samples={m.calls: fresh})[m.served]
    assert risk.violations == staffing.failures(values(m.hire), fresh).sum() > 0


def test_confidence_certifies_the_true_risk():
    law = stats.norm(8, 2)
    m = plant(target={"probability": 0.9, "confidence": 0.99}, distribution=law)
    result = report(m, scenarios=4_000)
    assert 0.06 < law.sf(m.capacity.value) <= result[m.served].risk_bound <= 0.1


def test_frontier_and_compare():
    m = plant()
    m.unused = RecourseVar([0, 1], bounds=(0, 0))
    m.served.set_value(m.output + sum(m.unused.values()) >= m.demand)
    costs = frontier(m, m.served, [0.6, 0.8, 1.0])["objective"]
    assert list(costs) == pytest.approx([5 + 0.9, 9.15, 9.5 + 2.6])
    table = compare(m, methods=["auto", "big-m"])
    assert list(table["objective"]) == pytest.approx([9.15, 9.15])


def test_a_model_and_its_report_can_be_pickled_and_cloned():
    m = plant()
    result = report(m)
    assert "output" in snapshot(m)
    assert pickle.loads(pickle.dumps(result)).recourse("output").equals(result.recourse(m.output))
    for copy in (pickle.loads(pickle.dumps(m)), m.clone()):
        assert report(copy).objective == pytest.approx(result.objective)


def test_a_plain_solver_and_a_writer_refuse_with_the_remedy(tmp_path):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), RecourseVar(bounds=(0, 1))
    m.row, m.cost = pyo.Constraint(expr=m.x + m.y >= 1), pyo.Objective(expr=m.x)
    with pytest.raises(ValueError, match=r"chance\.bigm"):
        pyo.SolverFactory("appsi_highs").solve(m)
    for suffix in ("lp", "nl"):
        with pytest.raises(ValueError, match="RecourseVar"):
            m.write(str(tmp_path / f"model.{suffix}"))


@pytest.mark.parametrize(
    "attempt",
    [
        lambda m: report(m, method="socp"),
        lambda m: pyo.TransformationFactory("chance.gaussian").apply_to(m),
    ],
)
def test_what_cannot_take_recourse_refuses_by_name(attempt):
    m = plant()
    before = snapshot(m)
    with pytest.raises(ChanceError, match=r"(?i)recourse"):
        attempt(m)
    assert snapshot(m) == before


def test_recourse_outside_an_expectation_is_refused():
    m = plant()
    m.cost.expr = m.capacity + m.output
    with pytest.raises(ModelError, match=r"'output'.*Expectation"):
        report(m)


def test_bases_are_reused_so_few_scenarios_are_solved(monkeypatch):
    runs, run = [], Decomposition.run
    monkeypatch.setattr(Decomposition, "run", lambda d: (runs.append(d._search.run), run(d)))
    m = plant(samples=np.random.default_rng(0).uniform(0, 10, 20_000))
    assert report(m).objective == pytest.approx(8 + 0.5 * 3.2, rel=0.02)
    assert runs[0].log.scenario_solves < 2_000


@pytest.mark.study
def test_a_dask_client_gives_the_same_answer(request):
    alone = report(Network(5, 300).model())
    request.getfixturevalue("cluster")
    shared = report(Network(5, 300).model())
    assert shared.objective == alone.objective
    assert shared.recourse("flow").equals(alone.recourse("flow"))


def test_random_coefficients_and_costs_are_decomposed(monkeypatch):
    """Output at a random yield must cover the load, at a random price."""
    without_exact_model(monkeypatch)
    loads, yields, prices = np.random.default_rng(0).uniform(0.5, 1.5, (3, 400))
    m = plant(samples=loads)
    m.gain, m.price = RandomParam(samples=yields), RandomParam(samples=prices)
    m.served.set_value(m.gain * m.output >= m.demand)
    m.cost.expr = m.capacity + Expectation(0.01 * m.price * m.output)
    result, needs = report(m), loads / yields
    capacity = np.sort(needs)[319]
    assert "extensive form" not in result.message
    assert m.capacity.value == pytest.approx(capacity)
    assert result.objective == pytest.approx(
        capacity + 0.01 * (prices * needs)[needs <= capacity].sum() / 400
    )


def test_a_stock_balance_takes_no_scenario_solve(monkeypatch):
    runs, run = [], Decomposition.run
    monkeypatch.setattr(Decomposition, "run", lambda d: (runs.append(d._search.run), run(d)))
    sales, weeks = np.random.default_rng(0).gamma(8, 1, (2_000, 12)), range(12)
    m = pyo.ConcreteModel()
    m.order, m.stock = pyo.Var(weeks, bounds=(0, 50)), RecourseVar(weeks)
    m.sales = RandomParam(weeks, samples=sales)
    m.balance = pyo.Constraint(
        weeks,
        rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 0) + m.order[t] - m.sales[t],
    )
    m.in_stock = ChanceConstraint(expr=[m.stock[t] >= 0 for t in weeks], probability=0.9)
    m.cost = pyo.Objective(expr=sum(m.order.values()) + Expectation(0.1 * sum(m.stock.values())))
    result = report(m)
    stocks = np.cumsum(values(m.order) - sales, axis=1)
    assert result.recourse(m.stock).to_numpy() == pytest.approx(stocks, abs=1e-6)
    assert (stocks.min(axis=1) < -1e-6).sum() == result[m.in_stock].violations <= 200
    assert runs[0].log.scenario_solves == 0
