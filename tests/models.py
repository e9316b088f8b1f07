"""Small models with known answers. All data is synthetic."""

import io

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam
from pyomo_chance.examples import portfolio
from pyomo_chance.methods.auto import proof

HEURISTICS = ["auto", "band", "asm-1", "asm-2", "asm-3", "gr-p", "ra-p", "fgr-p", "pnd", "fpnd"]
NEED_DUALS = ["asm-3", "fgr-p", "fpnd"]


def solve(model, **options):
    return pyo.SolverFactory("asm").solve(model, **options)


def report(model, **options):
    return solve(model, **options).chance


def values(variable):
    return np.array([member.value for member in variable.values()], dtype=float)


def snapshot(model):
    text = io.StringIO()
    model.pprint(ostream=text)
    return text.getvalue()


def stock(demand=None, weights=None, distribution=None, **target):
    """The least level that covers demand: a quantile, and unbounded without scenarios."""
    m = pyo.ConcreteModel()
    m.level = pyo.Var()
    m.demand = RandomParam(samples=demand, weights=weights, distribution=distribution)
    m.cost = pyo.Objective(expr=m.level)
    m.cover = ChanceConstraint(expr=m.level >= m.demand, **(target or {"probability": 0.9}))
    return m


def stocks(count=300, seed=0, lots=None, **target):
    return portfolio.build(portfolio.sample(count, seed), lots, **target)


def packing(weights, index=None, value=None, **target):
    """The most value that fits into a knapsack of size 1."""
    index = range(np.shape(weights)[1]) if index is None else index
    m = pyo.ConcreteModel()
    m.items_ = pyo.Set(initialize=index)
    m.x = pyo.Var(m.items_, bounds=(0, 1))
    m.w = RandomParam(m.items_, samples=weights)
    value = 1 + 0.1 * np.arange(len(m.items_)) if value is None else value
    m.worth = pyo.Objective(expr=np.dot(value, list(m.x.values())), sense=pyo.maximize)
    load = sum(m.w[i] * m.x[i] for i in m.items_)
    m.fit = ChanceConstraint(expr=load <= 1, **(target or {"probability": 0.9}))
    return m


def weights(count=60, items=3, seed=0):
    return np.random.default_rng(seed).uniform(0.3, 1.0, (count, items))


def service(demand, cost=None, **target):
    """Levels that cover all demands at once."""
    m = pyo.ConcreteModel()
    m.sites = pyo.RangeSet(0, demand.shape[1] - 1)
    m.level = pyo.Var(m.sites, domain=pyo.NonNegativeReals)
    m.demand = RandomParam(m.sites, samples=demand)
    cost = 1 + np.arange(demand.shape[1]) if cost is None else cost
    m.cost = pyo.Objective(expr=sum(cost[j] * m.level[j] for j in m.sites))
    rows = (m.level[j] >= m.demand[j] for j in m.sites)
    m.cover = ChanceConstraint(expr=rows, **(target or {"probability": 0.9}))
    return m


def split_choice():
    """Three scenarios ask for more than the bounds allow, and the others for x <= 1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.low = RandomParam(samples=[0, 0, 0, 0, 0, 0, 0, 20, 21, 22])
    m.high = RandomParam(samples=[1, 1, 1, 1, 1, 1, 1, 30, 30, 30])
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.range = ChanceConstraint(expr=[m.x >= m.low, m.x <= m.high], max_violations=3)
    return m


def disc(points, **target):
    m = pyo.ConcreteModel()
    m.centre = pyo.Var([0, 1], bounds=(-5, 5))
    m.square = pyo.Var(domain=pyo.NonNegativeReals)
    m.p = RandomParam([0, 1], samples=points)
    m.size = pyo.Objective(expr=m.square)
    distance = sum((m.p[i] - m.centre[i]) ** 2 for i in (0, 1))
    m.inside = ChanceConstraint(expr=distance <= m.square, **(target or {"probability": 0.9}))
    return m


def without_exact_model(patch):
    """Leave all but the plain constraints to their own moves."""
    can_prove = proof._can_prove
    patch.setattr(
        proof, "_can_prove", lambda context: context.whole.is_plain and can_prove(context)
    )
