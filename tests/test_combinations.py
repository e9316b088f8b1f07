"""The manual's table of what works together is made by trying each pair. Data is synthetic."""

import itertools
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import (
    ChanceConstraint,
    CVaR,
    DecisionRule,
    Divergence,
    Expectation,
    Moments,
    RandomParam,
    RecourseVar,
    Wasserstein,
)
from pyomo_chance.compiler.survey import Survey
from pyomo_chance.errors import ChanceError
from pyomo_chance.methods import METHODS
from pyomo_chance.solving.assessors import Importance
from pyomo_chance.solving.options import Options
from pyomo_chance.solving.planning import prepare
from pyomo_chance.solving.stated import compile_as_stated

from .models import report

PAGE = Path(__file__).parents[1] / "docs/combinations.md"
COUNT = 200
# No plain sample could show so small a risk.
RARE = 1e-9

FEATURES = {
    "joint": "joint constraints",
    "integers": "integer variables",
    "weights": "weights",
    "distribution": "distributions",
    "rare": "rare risks",
    "confidence": "`confidence=`",
    "variable": "a variable probability",
    "wasserstein": "`Wasserstein`",
    "moments": "`Moments`",
    "divergence": "`Divergence`",
    "recourse": "recourse",
    "rule": "decision rules",
    "means": "CVaR and mean limits",
    "nonconvex": "nonconvex constraints",
}
AMBIGUITY = {
    "wasserstein": lambda: Wasserstein(0.01, norm=1),
    "moments": Moments,
    "divergence": lambda: Divergence(0.01),
}
# A constraint has one ambiguity set, so two of them cannot be written down.
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if set(pair) - set(AMBIGUITY)]
# `socp` and `chance.gaussian` are left out, since they need a normal distribution besides.
TOOLS = [*(name for name in METHODS if name != "socp"), "chance.bigm", "chance.cvar"]


def add_data(m, features):
    rng = np.random.default_rng(0)
    is_stated = "distribution" in features or "rare" in features
    if "weights" in features:
        m.rate = RandomParam(samples=rng.uniform(0.8, 1.2, COUNT), weights=rng.uniform(1, 2, COUNT))
    elif is_stated:
        m.rate = RandomParam(distribution=stats.uniform(0.8, 0.4))
    else:
        m.rate = RandomParam(samples=rng.uniform(0.8, 1.2, COUNT))
    if is_stated:
        m.demand = RandomParam(distribution=stats.norm(10, 1))
    else:
        m.demand = RandomParam(samples=rng.normal(10, 1, COUNT))


def model(*features):
    """A supply must cover a demand, in one chance constraint that has all the features."""
    m = pyo.ConcreteModel()
    add_data(m, features)
    m.x = pyo.Var(bounds=(0, 50), domain=pyo.Integers if "integers" in features else pyo.Reals)
    m.z = pyo.Var(bounds=(0, 4))
    supply, cost = m.rate * m.x + m.z, m.x + 1.2 * m.z
    if "nonconvex" in features:
        supply += 0.01 * m.x * m.z
    if "recourse" in features:
        m.bought = RecourseVar(bounds=(0, None))
        m.limit = pyo.Constraint(expr=m.bought <= m.z)
        supply += m.bought
    if "rule" in features:
        m.order = DecisionRule(sees=[m.rate], bounds=(0, 2))
        supply += m.order
        cost += Expectation(0.5 * m.order)
    if "means" in features:
        m.worst = pyo.Constraint(expr=CVaR(m.demand - m.rate * m.x, 0.8) <= 4)
        if "recourse" in features:
            m.little = pyo.Constraint(expr=Expectation(m.bought) <= 1)
    probability = 1 - RARE if "rare" in features else 0.9
    if "variable" in features:
        probability = m.p = pyo.Var(bounds=(probability, 1))
        cost -= m.p
    rows = [supply >= m.demand]
    if "joint" in features:
        rows.append(m.x + 2 * m.z >= m.demand)
    m.served = ChanceConstraint(
        expr=rows,
        probability=probability,
        confidence=0.8 if "confidence" in features else None,
        ambiguity=next((AMBIGUITY[name]() for name in features if name in AMBIGUITY), None),
    )
    m.cost = pyo.Objective(expr=cost)
    return m


def is_importance_sampled(m, method):
    survey, options = Survey(m), Options(method=method)
    task = prepare(survey, compile_as_stated(survey, options), options)
    return bool(task.assessed_by(Importance))


@cache
def works(features, tool="auto"):
    try:
        m = model(*features)
        # Some features and tools take a rare risk, but only on plain draws, which cannot show it.
        if "rare" in features and not (tool in METHODS and is_importance_sampled(m, tool)):
            return False
        if tool in METHODS:
            # Refusals come before the search, which therefore needs no time.
            report(m, method=tool, time_limit=0)
        else:
            pyo.TransformationFactory(tool).apply_to(m)
    except ChanceError:
        return False
    return True


def table():
    lines = ["| feature | does not combine with | is not handled by |", "|---|---|---|"]
    for name, label in FEATURES.items():
        apart = {own for pair in PAIRS if name in pair and not works(pair) for own in pair}
        others = [FEATURES[own] for own in FEATURES if own in apart - {name}]
        tools = [f"`{tool}`" for tool in TOOLS if not works((name,), tool)]
        if tools == [f"`{tool}`" for tool in TOOLS if tool != "auto"]:
            tools = ["all but `auto`"]
        lines.append(f"| {label} | {', '.join(others) or 'none'} | {', '.join(tools) or 'none'} |")
    return "\n".join(lines)


def test_the_table_is_the_codes_own():
    made = table()
    assert made in PAGE.read_text(encoding="utf-8"), f"Paste this into {PAGE.name}:\n{made}"


@pytest.mark.study
@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_pair_that_the_table_allows_gets_an_answer(pair):
    if not works(pair):
        pytest.skip("The table lists this pair as one that does not combine.")
    found = report(model(*pair))
    assert found.status in ("optimal", "feasible"), found.message


def test_an_ambiguity_set_says_when_its_draws_cannot_show_the_risk():
    (found,) = report(model("rare", "divergence"))
    assert "too few to show a risk of 1e-09" in found.statement
