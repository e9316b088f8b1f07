"""Pyomo's Params serve as samples, weights and parameters. All data is synthetic."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, validate

from ..models import report, values

DATA = """
set days := mon tue wed;
set sites := north south;
param by_day: south north := mon 1 10 tue 2 . wed 3 30;
param by_site := north mon 10 north wed 30 south mon 1 south tue 2 south wed 3;
param chance := wed 1 mon 1 tue 8;
param usual := south 5 north 50;
param spread := 2;
"""


def cost(m):
    return sum(m.level.values())


def cover(m, site):
    return m.level[site] >= m.demand[site]


def instance(tmp_path, mutable, data):
    m = pyo.AbstractModel()
    m.days, m.sites = pyo.Set(), pyo.Set()
    m.by_day = pyo.Param(m.days, m.sites, default=20, mutable=mutable)
    m.by_site = pyo.Param(m.sites, m.days, default=20, mutable=mutable)
    m.chance, m.usual = pyo.Param(m.days, mutable=mutable), pyo.Param(m.sites, mutable=mutable)
    m.spread = pyo.Param(mutable=mutable)
    m.demand = RandomParam(m.sites, **data(m))
    m.level = pyo.Var(m.sites)
    m.cost = pyo.Objective(rule=cost)
    m.cover = ChanceConstraint(m.sites, rule=cover, probability=0.85)
    (tmp_path / "data.dat").write_text(DATA)
    return m.create_instance(str(tmp_path / "data.dat"))


def levels(m):
    report(m)
    return list(values(m.level))


FORMS = {
    "scenario first": (lambda m: {"samples": m.by_day}, [30, 3]),
    "index first": (lambda m: {"samples": m.by_site}, [30, 3]),
    "weights": (lambda m: {"samples": m.by_day, "weights": m.chance}, [20, 2]),
    "mapping": (lambda m: {"samples": {"south": m.chance, "north": [m.spread, 0, 1]}}, [2, 8]),
    "parameters": (
        lambda m: {"distribution": stats.uniform(m.usual, scale=10 * m.spread)},
        [67, 22],
    ),
    "parameters by key": (
        lambda m: {"distribution": dict.fromkeys(["north", "south"], stats.uniform(0, m.spread))},
        [1.7, 1.7],
    ),
}


@pytest.mark.parametrize("mutable", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_params_from_a_data_file(form, mutable, tmp_path):
    data, expected = FORMS[form]
    m = instance(tmp_path, mutable, data)
    for own in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert levels(own) == pytest.approx(expected)


def test_a_change_of_a_mutable_param_reaches_its_own_model_only(tmp_path):
    m = instance(tmp_path, True, FORMS["weights"][0])
    for other in (m.clone(), pickle.loads(pickle.dumps(m))):
        other.by_day["tue", "north"] = 25
        assert levels(other) == pytest.approx([25, 2])
        other.chance["wed"] = 8
        assert levels(other) == pytest.approx([30, 3])
    assert levels(m) == pytest.approx([20, 2])
    m.demand.set_samples([[7, 8]])
    m.chance["wed"] = 8
    assert levels(m) == pytest.approx([7, 8])
    m = instance(tmp_path, True, FORMS["parameters"][0])
    m.spread = 4
    assert levels(m) == pytest.approx([84, 39])


def test_scalars_slices_and_validate(tmp_path):
    m = instance(tmp_path, False, FORMS["weights"][0])
    report(m)
    assert validate(m, {m.demand: m.by_site})[m.cover["north"]].violations == 1
    m.extra = RandomParam(samples=m.spread)
    m.cover["south"].set_value(m.level["south"] >= m.extra)
    assert levels(m)[1] == pytest.approx(2)
    for samples, expected in [(m.chance, 8), (m.by_day, 30), (m.by_day[:, "south"], 3)]:
        m.extra.set_samples(samples)
        assert levels(m)[1] == pytest.approx(expected)


@pytest.mark.parametrize("count", [2, 5])
def test_numbered_scenarios_are_told_from_a_numbered_index(count):
    m = pyo.ConcreteModel()
    m.sites, m.days = pyo.RangeSet(2), pyo.RangeSet(count)
    m.table = pyo.Param(m.sites, m.days, initialize=lambda m, site, day: 100 * site + day)
    m.demand, m.level = RandomParam(m.sites, samples=m.table), pyo.Var()
    m.cost = pyo.Objective(expr=m.level)
    m.cover = ChanceConstraint(expr=m.level >= m.demand[1], probability=1)
    assert report(m).objective == pytest.approx(100 + count)


BAD = {
    "hole": (lambda m: {"samples": m.sparse}, r"sparse\[2\].*default"),
    "no value": (lambda m: {"distribution": stats.norm(m.unset)}, "'unset' has no value"),
    "variable": (lambda m: {"samples": m.x}, "'x'.*no ordinary Param"),
    "expression": (lambda m: {"distribution": stats.norm(2 * m.x[1])}, "'x'.*no ordinary Param"),
    "random": (lambda m: {"distribution": stats.norm(m.other)}, "'other'.*no ordinary Param"),
    "constraint": (lambda m: {"samples": m.row}, "'row'.*no ordinary Param"),
    "text": (lambda m: {"samples": m.words}, "'many'.*not a number"),
    "one weight": (lambda m: {"samples": [1, 2], "weights": m.one}, "one weight a scenario"),
    "unattached": (lambda m: {"samples": pyo.Param([1], initialize=1)}, "not constructed"),
    "no distribution": (lambda m: {"distribution": m.one}, "samples="),
}


@pytest.mark.parametrize("form", BAD)
def test_what_cannot_be_read_is_named(form):
    m = pyo.ConcreteModel()
    m.sparse, m.words = (
        pyo.Param([1, 2], initialize={1: 5}),
        pyo.Param([1], default="many", within=pyo.Any),
    )
    m.unset, m.one = pyo.Param(mutable=True), pyo.Param(initialize=1)
    m.x, m.other = pyo.Var([1, 2], initialize=1), RandomParam(samples=np.ones(2))
    m.row = pyo.Constraint(expr=m.x[1] >= 0)
    data, message = BAD[form]
    with pytest.raises(ChanceError, match=f"'demand'.*{message}"):
        m.demand = RandomParam(**data(m))
