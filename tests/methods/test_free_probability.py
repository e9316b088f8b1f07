import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.two_stage import Staffing
from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    RandomParam,
    RecourseVar,
    frontier,
    validate,
)

from ..models import report, values, without_exact_model

DEMANDS = stats.expon.ppf((np.arange(2_000) + 0.5) / 2_000)


class Design:
    """Cover a[s] x >= b[s] within a budget, at a price for each unit of risk."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        count, rows = int(rng.integers(3, 7)), int(rng.integers(1, 3))
        self.a = rng.uniform(0.2, 2, (count if rng.random() < 0.5 else 1, rows, 2)).round(2)
        self.a = np.broadcast_to(self.a, (count, rows, 2)).copy()
        self.b, self.cost = rng.uniform(1, 8, (count, rows)).round(2), rng.uniform(1, 2, 2)
        self.weights = rng.integers(1, 5, count) if rng.random() < 0.4 else np.ones(count)
        self.is_integer, self.budget = bool(rng.random() < 0.4), rng.uniform(2, 10)
        self.spending, self.price = rng.choice([0, 1]), rng.uniform(2, 20)
        self.least = rng.choice([0, 0, 0.45])

    def model(self):
        m, rows = pyo.ConcreteModel(), range(self.b.shape[1])
        m.x = pyo.Var([0, 1], bounds=(0, 9), domain=pyo.Integers if self.is_integer else pyo.Reals)
        m.p = pyo.Var(bounds=(self.least or None, None))
        m.b = RandomParam(rows, samples=self.b, weights=self.weights)
        a = self.a[0]
        if np.ptp(self.a, axis=0).any():
            a = m.a = RandomParam(rows, [0, 1], samples=self.a)
        covered = [a[i, 0] * m.x[0] + a[i, 1] * m.x[1] >= m.b[i] for i in rows]
        m.c = ChanceConstraint(expr=covered, probability=m.p)
        m.money = pyo.Constraint(expr=self.cost @ list(m.x.values()) <= self.budget)
        m.total = pyo.Objective(expr=self.spending * m.money.body + self.price * (1 - m.p))
        return m

    def share(self, is_kept):
        return self.weights[is_kept].sum() / self.weights.sum()

    def optimum(self):
        found = []
        for kept in map(np.array, itertools.product([False, True], repeat=len(self.b))):
            lines, limits = [*-self.a[kept].reshape(-1, 2), self.cost], -self.b[kept].ravel()
            rows = LinearConstraint(lines, ub=[*limits, self.budget])
            result = milp(
                self.cost, constraints=rows, bounds=Bounds(0, 9), integrality=self.is_integer
            )
            if result.status == 0 and self.share(kept) >= self.least:
                found.append(self.spending * result.fun + self.price * (1 - self.share(kept)))
        return min(found, default=None)


@pytest.mark.study
@given(st.integers(0, 10**6), st.sampled_from(["auto", "big-m"]))
def test_small_models_reach_the_enumerated_optimum(seed, method):
    design = Design(seed)
    m = design.model()
    result = report(m, method=method)
    assert result.objective == pytest.approx(design.optimum(), abs=1e-4)
    if result.objective is not None:
        holds = (design.a @ values(m.x) >= design.b - 1e-6).all(axis=1)
        assert m.p.value <= design.share(holds)
        assert result[m.c].probability == m.p.value


@pytest.mark.parametrize("seed", range(10))
def test_the_transformation_is_exact(seed):
    design = Design(seed)
    m = pyo.TransformationFactory("chance.bigm").create_using(design.model())
    results = pyo.SolverFactory("appsi_highs").solve(m, load_solutions=False)
    if design.optimum() is None:
        assert not pyo.check_optimal_termination(results)
    else:
        m.solutions.load_from(results)
        assert pyo.value(m.total) == pytest.approx(design.optimum(), abs=2e-3)


def stocks(scales, has_recourse=False, confidence=None, **data):
    """Exponential demands, of which each has a stock and a probability."""
    m = pyo.ConcreteModel()
    m.sites = pyo.Set(initialize=range(len(scales)))
    m.stock, m.p = pyo.Var(m.sites, bounds=(0, 100)), pyo.Var(m.sites, bounds=(0, 1))
    m.need = RandomParam(m.sites, **(data or {"samples": np.outer(DEMANDS, scales)}))
    at_hand = m.stock
    if has_recourse:
        at_hand = m.used = RecourseVar(m.sites, bounds=(0, None))
        m.within = pyo.Constraint(m.sites, rule=lambda m, s: m.used[s] <= m.stock[s])
    m.c = ChanceConstraint(
        m.sites,
        expr={s: at_hand[s] >= m.need[s] for s in m.sites},
        probability=m.p,
        confidence=confidence,
    )
    return m


def most_reliable(m):
    m.money = pyo.Constraint(expr=m.stock[0] <= 3)
    m.best = pyo.Objective(expr=m.p[0], sense=pyo.maximize)
    return m


def shared_budget(m):
    m.risk = pyo.Constraint(expr=sum(1 - p for p in m.p.values()) <= 0.12)
    m.best = pyo.Objective(expr=sum(m.stock.values()))
    return m


@pytest.fixture
def no_exact_model(monkeypatch):
    without_exact_model(monkeypatch)


@pytest.mark.parametrize("has_recourse", [False, True])
@pytest.mark.usefixtures("no_exact_model")
class TestClosedForms:
    def test_the_most_reliable_design(self, has_recourse):
        m = most_reliable(stocks([1], has_recourse))
        assert report(m).objective == pytest.approx((DEMANDS <= 3).mean())

    def test_a_price_on_risk(self, has_recourse):
        m = stocks([1], has_recourse)
        m.best = pyo.Objective(expr=m.stock[0] + 40 * (1 - m.p[0]))
        assert report(m).objective == pytest.approx(np.log(40) + 1, rel=3e-3)

    def test_risk_is_shared_in_proportion_to_the_scales(self, has_recourse):
        scales = np.array([1, 2, 9])
        m = shared_budget(stocks(scales, has_recourse))
        assert report(m).objective == pytest.approx(-scales @ np.log(scales / 100), rel=4e-3)
        assert sum(1 - values(m.p)) <= 0.12 + 1e-7


@pytest.mark.study
@pytest.mark.parametrize("goal", [most_reliable, shared_budget])
def test_with_confidence_p_is_a_lower_limit(goal):
    samples = np.random.default_rng(0).exponential(size=(20_000, 2))
    m = goal(stocks([1, 1], confidence=0.99, samples=samples))
    result, true = report(m), stats.expon.cdf(m.stock[0].value)
    assert true - 0.02 < m.p[0].value <= true
    assert result[m.c[0]].risk_bound == pytest.approx(1 - m.p[0].value)


@pytest.mark.parametrize("goal", [most_reliable, shared_budget])
def test_on_a_distribution_p_is_checked_on_fresh_draws(goal):
    m = goal(stocks([1, 1], distribution=stats.expon()))
    assert report(m).status == "feasible"
    assert -0.015 < m.p[0].value - stats.expon.cdf(m.stock[0].value) < 0.002


def test_a_fixed_variable_is_a_number_and_a_free_one_is_pickled():
    m = pickle.loads(pickle.dumps(most_reliable(stocks([1]))))
    assert m.c[0].probability is m.p[0]
    report(m)
    assert validate(m, samples={m.need: DEMANDS[:, None]})[m.c[0]].limit == pytest.approx(
        1 - m.p[0].value
    )
    m.p[0].fix(0.9)
    assert report(m, method="band")[m.c[0]].allowed == 200


@pytest.mark.parametrize(
    "attempt",
    [
        lambda m: report(m, method="asm-1"),
        lambda m: report(m, method="cvar"),
        lambda m: pyo.TransformationFactory("chance.cvar").apply_to(m),
        lambda m: frontier(m, m.c, [0.9]),
    ],
)
def test_what_needs_a_number_refuses_by_name(attempt):
    with pytest.raises(ChanceError, match=r"(?=.*'c\[0\]').*Var"):
        attempt(most_reliable(stocks([1])))


@pytest.mark.usefixtures("no_exact_model")
def test_recourse_whose_rays_are_found_on_the_way():
    """The cheapest staff for a share of 0.98 is what it takes to reach that share."""
    staffing = Staffing(3, 4, 200)
    m = staffing.model(probability=0.98)
    m.funds = pyo.Constraint(expr=m.cost.expr <= report(m).objective + 1e-4)
    m.p = pyo.Var(bounds=(0, 1))
    m.served.probability, m.cost.expr = m.p, -m.p
    report(m)
    assert 0.98 - 1e-9 <= m.p.value <= 1 - staffing.failures(values(m.hire)).mean()
