"""No constraint changes the route, the guarantee or the answer of another. Data is synthetic."""

import itertools
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import (
    ChanceConstraint,
    Divergence,
    Expectation,
    Moments,
    RandomParam,
    RecourseVar,
    Wasserstein,
)
from pyomo_chance.guarantees.held_out import training_part
from pyomo_chance.methods.auto import proof, swapping

from ..models import report

COUNT = 300


def covering(b, **target):
    b.c = ChanceConstraint(expr=b.r * b.x + b.z >= b.d, **({"probability": 0.9} | target))
    return b.x + 1.2 * b.z


def on_table(b, **target):
    rng = np.random.default_rng(len(b.name))
    b.r, b.d = (RandomParam(samples=rng.normal(mean, mean / 8, COUNT)) for mean in (1, 10))
    return covering(b, **target)


def on_distributions(b, yields, **target):
    b.r, b.d = RandomParam(distribution=yields), RandomParam(distribution=stats.norm(10, 1))
    return covering(b, **target)


def quantile(b):
    b.d = RandomParam(distribution=stats.gamma(10))
    b.c = ChanceConstraint(expr=b.x + b.z >= b.d, probability=0.9)
    return b.x + 1.2 * b.z


def variable_probability(b, **target):
    b.p = pyo.Var(bounds=(0.5, 1))
    return on_table(b, probability=b.p, **target) - 15 * b.p


def recourse(b, **target):
    b.d = RandomParam(samples=np.random.default_rng(1).normal(10, 2, COUNT))
    b.y = RecourseVar(bounds=(0, None))
    b.limit = pyo.Constraint(expr=b.y <= b.x)
    b.c = ChanceConstraint(expr=b.y + b.z >= b.d, **({"probability": 0.9} | target))
    return b.x + 1.2 * b.z + Expectation(0.1 * b.y)


def limited_recourse(b):
    cost = recourse(b)
    b.usage = pyo.Constraint(expr=Expectation(b.y) <= 6.2)
    return cost


KINDS = {
    "plain": on_table,
    "certified": lambda b: on_table(b, confidence=0.8),
    "ball": lambda b: on_table(b, ambiguity=Wasserstein(0.01, norm=1)),
    "moments": lambda b: on_table(b, ambiguity=Moments()),
    "divergence": lambda b: on_table(b, ambiguity=Divergence(0.01)),
    "quantile": quantile,
    "cone": lambda b: on_distributions(b, stats.norm(1, 0.1)),
    "checked": lambda b: on_distributions(b, stats.uniform(0.8, 0.4)),
    "variable": variable_probability,
    "certified_variable": lambda b: variable_probability(b, confidence=0.8),
    "recourse": recourse,
    "certified_recourse": lambda b: recourse(b, confidence=0.8),
    "limited_recourse": limited_recourse,
}
PAIRS = list(itertools.combinations(KINDS, 2))


def model(*names, is_linked=False):
    m = pyo.ConcreteModel()
    for name in names:
        m.add_component(name, b := pyo.Block())
        b.x, b.z = pyo.Var(bounds=(0, 30)), pyo.Var(bounds=(0, 4))
        b.cost = pyo.Expression(expr=KINDS[name](b))
    m.cost = pyo.Objective(expr=sum(m.component(name).cost for name in names))
    if is_linked:
        m.link = pyo.Constraint(expr=sum(m.component(name).x for name in names) <= 100)
    return m


@pytest.fixture(autouse=True)
def _no_long_proofs(monkeypatch):
    """An exact model would hide the faults of the moves, and take most of the time."""
    monkeypatch.setattr(proof, "_can_prove", lambda context: False)
    monkeypatch.setattr(swapping, "_PATIENCE", 5)


def outcome(m, found, name):
    b = m.component(name)
    return pyo.value(b.cost), found[b.c].route, found[b.c].guarantee


@cache
def alone(name):
    m = model(name)
    return outcome(m, report(m), name)


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_unrelated_constraints_give_the_answers_that_they_give_alone(pair):
    m = model(*pair)
    found = report(m)
    for name in pair:
        cost, *how = outcome(m, found, name)
        assert (cost, *how) == (pytest.approx(alone(name)[0], rel=1e-6), *alone(name)[1:])


# Linked constraints with recourse are one second stage, which one guarantee trains as a whole.
@pytest.mark.study
@pytest.mark.parametrize("pair", [own for own in PAIRS if "recourse" not in own[0]], ids="+".join)
def test_a_slack_link_keeps_the_routes_and_nearly_the_answers(pair):
    m = model(*pair, is_linked=True)
    found = report(m)
    assert found.objective is not None, found.message
    for name in pair:
        cost, route, guarantee = outcome(m, found, name)
        assert (route, bool(guarantee)) == (alone(name)[1], bool(alone(name)[2]))
        # Beside a certified variable probability, a fixed one is certified in coarser steps.
        slack = 0.15 if not guarantee else 3.0 if "certified_variable" in pair else 1.0
        assert cost == pytest.approx(alone(name)[0], abs=slack)


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_fills_the_dual_suffix(name):
    m = model(name)
    b = m.component(name)
    m.other, m.dual = pyo.Var(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.least = pyo.Constraint(expr=m.other >= 3)
    m.cost.expr = b.cost + 7 * m.other
    report(m)
    assert m.dual[m.least] == pytest.approx(7)


@pytest.mark.study
def test_a_rare_risk_leaves_the_route_of_unrelated_recourse_alone():
    m, risks = pyo.ConcreteModel(), {"dike": 1e-5, "shop": 0.1}
    for name, risk in risks.items():
        m.add_component(name, b := pyo.Block())
        b.x, b.y = pyo.Var(bounds=(0, 30)), RecourseVar(bounds=(0, None))
        b.d = RandomParam(distribution=stats.norm(10, 2))
        b.limit = pyo.Constraint(expr=b.y <= b.x)
        b.c = ChanceConstraint(expr=b.y >= b.d, probability=1 - risk)
    m.cost = pyo.Objective(expr=m.dike.x + m.shop.x + Expectation(0.1 * (m.dike.y + m.shop.y)))
    found = report(m)
    assert (found[m.dike.c].route, found[m.shop.c].route) == ("importance", "checked")
    for name, risk in risks.items():
        assert stats.norm(10, 2).sf(m.component(name).x.value) == pytest.approx(risk, rel=0.15)


def test_one_infeasible_part_makes_the_model_infeasible():
    m = model("quantile", "plain")
    m.quantile.x.setub(1)
    found = report(m)
    assert found.status == "infeasible" and m.plain.x.value is None
    assert "quantile.c" in found.message and "plain.c" not in found.message


def test_an_unbounded_part_makes_the_model_unbounded():
    m = model("quantile", "plain")
    m.plain.x.setub(None)
    m.cost.expr = m.quantile.cost - m.plain.x
    assert report(m).status == "unbounded"


def test_a_certified_variable_probability_with_recourse_is_a_lower_limit():
    m = pyo.ConcreteModel()
    m.x, m.z, m.p = pyo.Var(bounds=(0, 30)), pyo.Var(bounds=(0, 0)), pyo.Var(bounds=(0.5, 1))
    m.cost = pyo.Objective(expr=recourse(m, probability=m.p, confidence=0.99) - 30 * m.p)
    found = report(m)
    assert found[m.c].guarantee == "holdout"
    held_out = np.delete(np.random.default_rng(1).normal(10, 2, COUNT), training_part(COUNT, 0))
    test = stats.binomtest(int((held_out <= m.x.value).sum()), len(held_out), alternative="greater")
    assert 0.75 < m.p.value <= test.proportion_ci(0.99).low
