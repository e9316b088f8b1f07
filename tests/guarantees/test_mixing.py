"""Several constraints, each of which uses its own risk. Every true risk has a closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pyomo_chance import ChanceConstraint, RandomParam
from pyomo_chance.guarantees.mixing import mixed_point
from pyomo_chance.methods import METHODS

from ..enumeration import Case
from ..models import report, values

TARGET, SIZE = {"probability": 0.9, "confidence": 0.9}, 20


def base(seed, count=2_000):
    m = pyo.ConcreteModel()
    m.sites = pyo.RangeSet(0, SIZE - 1)
    m.x = pyo.Var(m.sites, bounds=(0, 100))
    m.e = RandomParam(m.sites, samples=np.random.default_rng(seed).normal(size=(count, SIZE)))
    return m


def levels(seed):
    """With a shared store that is far from full."""
    m = base(seed)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.each = ChanceConstraint(m.sites, rule=lambda m, j: m.x[j] >= m.e[j], **TARGET)
    m.store = ChanceConstraint(expr=sum(m.x.values()) <= 90 + m.e[0], **TARGET)
    return m, lambda x: stats.norm.sf(x)


def own_loadings(seed):
    m = base(seed)
    m.cost = pyo.Objective(expr=-sum(m.x.values()))
    m.each = ChanceConstraint(m.sites, rule=lambda m, j: (3 + m.e[j]) * m.x[j] <= 9, **TARGET)
    return m, lambda x: stats.norm.sf(9 / x - 3)


def shared_loadings(seed):
    """Units share out the errors, and each holds a reserve for its part."""
    m = base(seed)
    m.share = pyo.Var(range(2), bounds=(0.3, 0.7))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.each = ChanceConstraint(
        m.sites,
        rule=lambda m, j: m.share[0] * m.e[j] + m.share[1] * m.e[(j + 1) % SIZE] <= m.x[j],
        **TARGET,
    )
    return m, lambda x: stats.norm.sf(x / np.linalg.norm(values(m.share)))


@pytest.mark.study
@pytest.mark.parametrize("build", [levels, own_loadings, shared_loadings])
def test_each_constraint_uses_its_risk_and_keeps_its_confidence(build):
    risks = []
    for seed in range(4):
        m, risk = build(seed)
        assert report(m, guarantee="holdout").objective is not None
        risks += risk(values(m.x)).tolist()
    # The test lets 0.090 pass. With one stop for all, the mean is near 0.07.
    assert np.mean(risks) > 0.085
    over = sum(risk > 0.1 for risk in risks)
    assert stats.binomtest(over, len(risks), 0.1, alternative="greater").pvalue > 0.01


def scarce(seed):
    """Five shifts at each site, and too few staff to cover every training scenario."""
    m, shifts = pyo.ConcreteModel(), range(5)
    m.x = pyo.Var(range(SIZE), shifts, bounds=(0, 100))
    draws = np.random.default_rng(seed).normal(size=(1_000, SIZE, len(shifts)))
    m.e = RandomParam(range(SIZE), shifts, samples=draws)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.staff = pyo.Constraint(expr=sum(m.x.values()) <= 2.65 * len(m.x))
    rows = {j: [m.x[j, t] >= m.e[j, t] for t in shifts] for j in range(SIZE)}
    m.each = ChanceConstraint(range(SIZE), expr=rows, **TARGET)
    return m, lambda x: 1 - stats.norm.cdf(x).reshape(SIZE, -1).prod(axis=1)


def beside_outliers(seed):
    """No point covers the floods, so the point that comes closest eases all rows by much."""
    m, risk = levels(seed)
    floods = np.random.default_rng([seed, 1]).random(2_000) < 0.015
    m.flood, m.wall = RandomParam(samples=1e3 * floods), pyo.Var(bounds=(0, 1))
    m.dry = ChanceConstraint(expr=m.wall >= m.flood, **TARGET)
    return m, risk


@pytest.mark.study
@pytest.mark.parametrize("build", [scarce, beside_outliers])
@pytest.mark.parametrize("seed", range(3))
def test_an_answer_where_the_safest_level_is_out_of_reach(build, seed):
    m, risk = build(seed)
    assert report(m, guarantee="holdout").objective is not None
    assert 0.06 < risk(values(m.x)).mean() < 0.1


@pytest.mark.filterwarnings("ignore:.*may be inverted")
@given(st.integers(0, 10**9))
def test_a_mixed_point_fails_only_where_an_anchor_does(seed):
    case, rng = Case(seed), np.random.default_rng(seed)
    case.integer[:], case.total = False, (-np.inf, np.inf)
    m, found = case.model(), {}

    def mix(search, *_):
        size, program = search.program.size, search.program
        found["anchors"] = rng.uniform(program.lower, program.upper, (3, size))
        anchors = {c: list(found["anchors"]) for c in range(len(search.chances))}
        found["point"], found["chances"] = mixed_point(search, anchors), search.chances

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(METHODS, "mix", mix)
        report(m, method="mix")
    for chance in found["chances"]:
        unseen = 5 * rng.normal(size=(500, chance.terms.width))
        fails = chance.terms.at(found["point"].x)(unseen) > 1e-5
        assert (
            fails <= np.any([chance.terms.at(x)(unseen) > 0 for x in found["anchors"]], 0)
        ).all()
