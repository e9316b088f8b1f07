"""Integer recourse without the extensive form, against enumeration and SciPy's extensive form."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar
from pyomo_chance.methods.auto.proof import OnlyWay
from pyomo_chance.requirements import WithRecourse
from tests.models import report, values, without_exact_model
from tests.recourse.cases import TwoStage


@pytest.fixture
def as_if_large(monkeypatch):
    without_exact_model(monkeypatch)
    applies = OnlyWay.applies
    monkeypatch.setattr(WithRecourse, "is_small", False)
    monkeypatch.setattr(
        OnlyWay, "applies", lambda move, context: context.whole.is_plain and applies(move, context)
    )


@pytest.mark.study
def test_small_cases_get_true_claims_and_mostly_their_optimum(as_if_large):
    feasible = answered = optimal = 0
    for seed in range(30):
        case = TwoStage(seed, general=True)
        model, optimum = case.model(), case.optimum()
        result = report(model)
        if optimum is None:
            assert result.objective is None, seed
            continue
        feasible += 1
        assert result.status != "infeasible", seed
        if result.objective is not None:
            case.check(model, result)
            excess = case.sense * result.objective - optimum
            assert excess >= -1e-4, seed
            assert result.bound is None or case.sense * result.bound <= optimum + 1e-4, seed
            assert result.status != "optimal" or excess <= 1e-4, seed
            answered, optimal = answered + 1, optimal + (excess <= 1e-4)
    assert answered >= 0.85 * feasible and optimal >= 0.5 * feasible


class Vans:
    """Vans are rented today. A parcel goes whole into one, or may be left at a price."""

    def __init__(self, seed, vans=4, parcels=4, count=8):
        rng = np.random.default_rng(seed)
        self.rent, self.room = rng.uniform(2, 6, vans).round(1), rng.integers(5, 11, vans)
        self.fare = rng.uniform(0, 2, (parcels, vans)).round(1)
        self.comes = rng.random((count, parcels)) < 0.7
        # With an odd seed the sizes are random coefficients of the recourse.
        self.sizes = rng.integers(2, 7, (count if seed % 2 else 1, parcels))
        self.weights = rng.integers(0, 4, count) + (np.arange(count) == 0)
        self.penalty = 7.0 if seed % 3 else None

    def model(self):
        m, (parcels, vans) = pyo.ConcreteModel(), map(range, self.fare.shape)
        m.rented = pyo.Var(vans, domain=pyo.Binary)
        m.comes = RandomParam(parcels, samples=1.0 * self.comes, weights=self.weights)
        size = self.sizes[0]
        if len(self.sizes) > 1:
            m.size = size = RandomParam(parcels, samples=self.sizes, weights=self.weights)
        m.put = RecourseVar(parcels, vans, domain=pyo.Binary)
        m.left = RecourseVar(parcels, bounds=(0, int(self.penalty is not None)))
        m.rows = pyo.ConstraintList()
        for p in parcels:
            m.rows.add(sum(m.put[p, :]) + m.left[p] == m.comes[p])
        for v in vans:
            m.rows.add(sum(size[p] * m.put[p, v] for p in parcels) <= self.room[v] * m.rented[v])
        later = sum(self.fare[key] * m.put[key] for key in m.put)
        later += (self.penalty or 0) * sum(m.left.values())
        m.cost = pyo.Objective(expr=self.rent @ list(m.rented.values()) + Expectation(later))
        return m

    def cost(self, rented):
        parcels, vans = self.fare.shape
        fares = np.column_stack([self.fare, np.full(parcels, self.penalty or np.inf)])
        plans = np.array(list(itertools.product(range(vans + 1), repeat=parcels)))
        loads = np.einsum(
            "sp,npv->snv", self.sizes * self.comes, plans[:, :, None] == np.arange(vans)
        )
        fits = (loads <= self.room * rented).all(axis=2)
        paid = np.where(self.comes[:, None], fares[range(parcels), plans], 0.0).sum(axis=2)
        least = np.where(fits, paid, np.inf).min(axis=1)
        counts = self.weights > 0
        return self.rent @ rented + np.average(least[counts], weights=self.weights[counts])


@pytest.mark.parametrize("seed", range(6))
def test_integer_cuts_prove_the_optimum_of_a_binary_first_stage(as_if_large, seed):
    vans = Vans(seed)
    optimum = min(vans.cost(np.array(own)) for own in itertools.product((0, 1), repeat=4))
    result = report(model := vans.model())
    assert result.status == ("optimal" if optimum < np.inf else "infeasible")
    if optimum < np.inf:
        assert result.objective == pytest.approx(optimum)
        assert vans.cost(values(model.rented).round()) == pytest.approx(optimum)


def crates(demand=None, distribution=None, **target):
    """Demand leaves in whole crates of 3, so the relaxation promises too small a stock."""
    m = pyo.ConcreteModel()
    m.stock, m.crates = pyo.Var(bounds=(0, 100)), RecourseVar(domain=pyo.NonNegativeIntegers)
    m.demand = RandomParam(samples=demand, distribution=distribution)
    m.packed = pyo.Constraint(expr=3 * m.crates <= m.stock)
    m.served = ChanceConstraint(expr=3 * m.crates >= m.demand, **(target or {"probability": 0.9}))
    m.cost = pyo.Objective(expr=m.stock)
    return m


def test_an_inexact_relaxation_gives_an_answer_and_a_bound(as_if_large):
    demand = np.random.default_rng(0).uniform(0, 22, 300)
    quantile = np.sort(demand)[-31]
    result = report(crates(demand))
    assert result.objective == pytest.approx(3 * np.ceil(quantile / 3), abs=1e-3)
    assert result.bound == pytest.approx(quantile, abs=1e-3)
    assert result.status == "feasible"


@pytest.mark.study
def test_confidence_holds_with_integer_recourse(as_if_large):
    demand = np.random.default_rng(1).uniform(0, 30, 1_000)
    model = crates(demand, probability=0.82, confidence=0.95)
    assert report(model).objective is not None
    # Nine crates serve 90% of demands, and eight only 80%.
    assert model.stock.value == pytest.approx(27, abs=1e-2)
