"""The stabilised decomposition agrees with the extensive form, and says how close it came."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import smps
from benchmarks.large.project import project
from benchmarks.two_stage import FailingArcs, Purchases
from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar
from pyomo_chance.methods.kinds.recourse import Cautious
from pyomo_chance.search import l_shaped

from ..models import report, values, without_exact_model


@pytest.fixture
def only_decomposition(monkeypatch):
    without_exact_model(monkeypatch)
    monkeypatch.setattr(Cautious, "applies", lambda self, context: False)


def newsvendors(count, domain=pyo.NonNegativeReals, weights=None):
    """A model of 12 independent products, and its optimum from each one's breakpoints."""
    rng, m, products = np.random.default_rng(0), pyo.ConcreteModel(), range(12)
    demand, price = rng.gamma(4, 10, (count, 12)), rng.uniform(1.5, 6, 12)
    m.stock = pyo.Var(products, domain=domain)
    m.short = RecourseVar(products, domain=pyo.NonNegativeReals)
    m.demand = RandomParam(products, samples=demand, weights=weights)
    m.served = pyo.Constraint(products, rule=lambda m, j: m.stock[j] + m.short[j] >= m.demand[j])
    lost = Expectation(price @ list(m.short.values()))
    m.cost = pyo.Objective(expr=sum(m.stock.values()) + lost)
    levels = demand if domain is pyo.NonNegativeReals else np.arange(200.0)[:, None]
    shortfalls = np.average(np.maximum(demand[:, None] - levels, 0), axis=0, weights=weights)
    return m, (levels + price * shortfalls).min(axis=0).sum()


@pytest.mark.parametrize("weights", [None, np.arange(300) % 4])
def test_growing_samples_end_at_the_proved_optimum(only_decomposition, weights):
    m, optimum = newsvendors(300, weights=weights)
    result = report(m)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-6)


def test_a_thrifty_search_still_proves_a_small_gap(only_decomposition, monkeypatch):
    monkeypatch.setattr(l_shaped, "_FREE_WORK", 0.0)
    m, optimum = newsvendors(300)
    result = report(m)
    assert result.bound <= optimum + 1e-6 <= result.objective + 2e-6
    assert result.objective == pytest.approx(optimum, rel=2e-4)
    assert result.gap < 0.005


def test_integers_in_the_first_stage_reach_the_optimum(only_decomposition):
    m, optimum = newsvendors(100, pyo.NonNegativeIntegers)
    result = report(m)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.bound <= optimum + 1e-6


def test_arcs_that_fail_match_the_extensive_form(only_decomposition):
    m = FailingArcs(5, 20, neighbours=2).model(unit_cost=0.1, max_violations=0)
    exact = report(m, method="big-m")
    assert exact.status == "optimal"
    assert report(m).objective == pytest.approx(exact.objective, rel=1e-5)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(3))
def test_arcs_that_may_fail_are_chosen_as_by_the_extensive_form(monkeypatch, seed):
    plan = FailingArcs(6, 40, seed, neighbours=3)
    exact = report(plan.model(), method="big-m")
    assert exact.status == "optimal"
    without_exact_model(monkeypatch)
    result = report(m := plan.model())
    assert result.objective == pytest.approx(exact.objective)
    assert plan.failures(values(m.built)).sum() <= 4


def test_the_bound_beside_a_chance_constraint_is_that_of_the_relaxation(only_decomposition):
    """The constraint is slack at the newsvendors' optimum, so that is the optimum still."""
    m, optimum = newsvendors(300)
    m.rare = ChanceConstraint(expr=sum(m.short.values()) <= 400, probability=0.9)
    result = report(m)
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert 0.996 * optimum <= result.bound <= optimum + 1e-6


def test_the_dearest_scenarios_are_given_up_where_that_saves_most(only_decomposition):
    plan = Purchases(300)
    result, demand = report(plan.model()), plan.demand
    bills, optimum = demand * plan.price, np.inf
    for connection in np.sort(demand)[-31:]:
        paid = np.sort(bills[demand <= connection])[:270]
        optimum = min(optimum, connection + paid.sum() / 300)
    assert optimum - 1e-5 <= result.objective <= 1.005 * optimum


def test_a_project_gets_a_valid_bound_from_its_paths(only_decomposition):
    family = project(0, tasks=14, count=20)
    result, bounded = report(m := family.model()), family.model()
    bounded.start.setub(1_000)
    exact = report(bounded, method="big-m")
    assert exact.status == "optimal"
    assert 0 < result.bound <= exact.objective + 1e-6 <= result.objective + 2e-6
    assert family.judge(m).risk <= family.allowed_risk
    assert result.objective <= family.by_hand().objective


def test_without_an_answer_the_report_says_how_close_it_came(only_decomposition):
    m = pyo.ConcreteModel()
    m.capacity, m.output = pyo.Var(bounds=(0, 69.5)), RecourseVar()
    m.demand = RandomParam(samples=np.arange(100.0))
    m.runs = pyo.Constraint(expr=m.output <= m.capacity)
    m.served = ChanceConstraint(expr=m.output >= m.demand, probability=0.9)
    m.cost = pyo.Objective(expr=m.capacity)
    result = report(m)
    assert result.objective is None
    assert "'served' holds with probability 0.7." in result.message


CORE = """NAME shop
ROWS
 N cost
 L room
 G need
COLUMNS
    buy cost 1 room 1
    buy need 1
    rush cost 3 need 1
RHS
    RHS room 100 need 5
ENDATA
"""
LISTED = """STOCH shop
SCENARIOS DISCRETE
 SC low ROOT 0.75 second
    RHS need 2
 SC usual ROOT 0.25 second
ENDATA
"""


def test_smps_files_are_read_with_their_probabilities(tmp_path):
    (tmp_path / "shop.cor").write_text(CORE)
    (tmp_path / "shop.tim").write_text("PERIODS\n buy room first\n rush need second\n")
    (tmp_path / "shop.sto").write_text(LISTED)
    problem = smps.read(tmp_path / "shop", count=0)
    assert report(m := problem.model()).objective == pytest.approx(2 + 0.25 * 3 * 3)
    assert problem.costs_at(values(m.x))[1] == pytest.approx([0, 9])
