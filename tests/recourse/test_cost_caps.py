"""A chance constraint on the recourse's own cost is met by a penalty, beside the extensive form."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar
from pyomo_chance.methods.kinds import decomposition
from pyomo_chance.search.cap_descent import CapDescent

from ..models import report, values, without_exact_model

PRODUCTS = range(6)
MOST_STOCK = 70.0


class Shop:
    """Stock is bought before the demand is known, and what is short then costs more."""

    def __init__(self, seed, count=60, weights=None):
        rng = np.random.default_rng(seed)
        self.demand = rng.gamma(4, 10, (count, len(PRODUCTS)))
        self.price = rng.uniform(1.5, 4, len(PRODUCTS))
        self.weights = weights

    def losses(self, stock):
        return np.maximum(self.demand - stock, 0) @ self.price

    def model(self, *caps, on_total=False):
        """Each cap is a level and a probability."""
        m = pyo.ConcreteModel()
        m.stock = pyo.Var(PRODUCTS, bounds=(0, MOST_STOCK))
        m.short = RecourseVar(PRODUCTS, bounds=(0, 500))
        m.demand = RandomParam(PRODUCTS, samples=self.demand, weights=self.weights)
        m.served = pyo.Constraint(
            PRODUCTS, rule=lambda m, j: m.stock[j] + m.short[j] >= m.demand[j]
        )
        bought, lost = sum(m.stock.values()), self.price @ list(m.short.values())
        m.cost = pyo.Objective(expr=bought + Expectation(lost))
        for place, (level, probability) in enumerate(caps):
            row = 2 * (lost + bought if on_total else lost) <= 2 * level
            m.add_component(f"cap{place}", ChanceConstraint(expr=row, probability=probability))
        return m


@pytest.fixture
def descents(monkeypatch):
    """A list of the descents that have run. Nothing else may find or improve an answer."""
    runs, run = [], CapDescent.run
    without_exact_model(monkeypatch)
    monkeypatch.setattr(decomposition.Decomposition, "_choose_and_finish", lambda self, x: None)
    monkeypatch.setattr(CapDescent, "run", lambda *given: runs.append(given) or run(*given))
    return runs


@pytest.mark.study
@pytest.mark.parametrize(("seed", "weights"), [(0, None), (1, np.arange(60) % 3)])
@pytest.mark.parametrize("quantiles", [[(0.75, 0.9)], [(0.65, 0.8), (0.85, 0.95)]])
def test_the_descent_comes_close_to_the_optimum(seed, weights, quantiles, request):
    shop = Shop(seed, weights=weights)
    report(free := shop.model())
    losses = shop.losses(values(free.stock))
    caps = [(np.quantile(losses, share), probability) for share, probability in quantiles]
    optimum = report(shop.model(*caps), method="big-m")
    assert report(shop.model(*caps)).objective <= 1.001 * optimum.objective
    descents = request.getfixturevalue("descents")
    found = report(m := shop.model(*caps))
    assert descents and optimum.status == "optimal"
    assert found.bound <= optimum.objective + 1e-6 <= found.objective + 2e-6
    # Two caps compete for the same few scenarios, and the descent alone is only a local search.
    assert found.objective <= (1.01 if len(caps) == 1 else 1.04) * optimum.objective
    for level, probability in caps:
        holds = shop.losses(values(m.stock)) <= level + 1e-6
        assert np.average(holds, weights=weights) >= probability - 1e-12


def test_a_cap_may_include_the_first_stage(request):
    shop = Shop(0)
    report(free := shop.model())
    stock = values(free.stock)
    cap = np.quantile(stock.sum() + shop.losses(stock), 0.85), 0.9
    optimum = report(shop.model(cap, on_total=True), method="big-m")
    descents = request.getfixturevalue("descents")
    found = report(m := shop.model(cap, on_total=True))
    stock = values(m.stock)
    assert descents and optimum.objective - 1e-6 <= found.objective <= 1.01 * optimum.objective
    assert np.mean(stock.sum() + shop.losses(stock) <= cap[0] + 1e-6) >= 0.9


@pytest.mark.parametrize("hopeless", [6, 7])
def test_scenarios_that_no_stock_can_help_use_up_the_budget(descents, hopeless):
    shop = Shop(1)
    least = np.sort(shop.losses(MOST_STOCK))[::-1]
    found = report(shop.model(((least[hopeless - 1] + least[hopeless]) / 2, 0.9)))
    assert found.status in (("feasible", "optimal") if hopeless == 6 else ("infeasible",))


def test_another_row_on_the_same_recourse_is_no_cap(descents):
    m = Shop(0).model()
    m.few_short = ChanceConstraint(expr=sum(m.short.values()) <= 40, probability=0.9)
    report(m)
    assert not descents
