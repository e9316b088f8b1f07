"""Rare risks, against closed forms. All data is synthetic."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize, stats

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Expectation,
    RandomParam,
    RecourseVar,
    validate,
)
from pyomo_chance.rare import mixture
from pyomo_chance.rare.estimate import Effort
from pyomo_chance.solving.report import ConstraintReport

from ..models import report, values

study = pytest.mark.study


def level_model(distribution, size, rows, risk, **target):
    """The lowest level at which `rows(level, values)` hold."""
    m = pyo.ConcreteModel()
    m.level = pyo.Var(bounds=(0, None))
    m.z = RandomParam(range(size), distribution=distribution)
    m.safe = ChanceConstraint(
        expr=rows(m.level, list(m.z.values())), probability=1 - risk, **target
    )
    m.cost = pyo.Objective(expr=m.level)
    return m


def covers_sum(level, z):
    return sum(z) <= level


def two_waits(risk, **target):
    return level_model(stats.expon(), 2, covers_sum, risk, **target)


def equicorrelated_risk(level):
    """That one of three standard normal values with correlation 0.5 exceeds the level."""
    common = np.linspace(-10, 10, 4_001)
    each = stats.norm.logcdf((level - np.sqrt(0.5) * common) / np.sqrt(0.5))
    return stats.norm.pdf(common) @ -np.expm1(3 * each) * (common[1] - common[0])


# The distribution, its number of members, the rows, and the true risk of a level.
CASES = {
    "sum": (stats.expon(), 2, covers_sum, stats.gamma(2).sf),
    "two-sided row": (
        stats.norm(), 1, lambda x, z: [-x <= z[0], z[0] <= x], lambda x: 2 * stats.norm.sf(x),
    ),
    "two regions in one row": (
        stats.norm(), 10, lambda x, z: sum(z) ** 2 <= x, lambda x: stats.chi2(1).sf(x / 10),
    ),
    "four regions in one row": (
        stats.laplace(), 2, lambda x, z: abs(z[0] + z[1]) + abs(z[0] - z[1]) <= 2 * x,
        lambda x: -np.expm1(2 * np.log1p(-np.exp(-x))),
    ),
    "failure on all sides": (
        stats.norm(), 5, lambda x, z: sum(v**2 for v in z) <= x, stats.chi2(5).sf,
    ),
    "heavy tails": (stats.cauchy(), 6, covers_sum, stats.cauchy(scale=6).sf),
    "correlated normals": (
        stats.multivariate_normal(np.zeros(3), (np.eye(3) + 1) / 2), 3,
        lambda x, z: [v <= x for v in z], equicorrelated_risk,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_the_risk_is_met_and_estimated(name):
    *written, true_risk = CASES[name]
    m = level_model(*written, 1e-7)
    found = report(m)
    own, truth = found[m.safe], true_risk(m.level.value)
    assert (found.status, own.route, own.confidence) == ("feasible", "importance", None)
    assert 0.8e-7 <= truth <= 1.1e-7
    assert own.estimated_risk == approx(truth, abs=4 * own.standard_error)
    assert own.standard_error < 0.05 * truth and "standard error" in own.statement
    assert own.price is None


@pytest.mark.parametrize(
    ("distribution", "size", "total"),
    [(stats.bernoulli(0.02), 30, stats.binom(30, 0.02)), (stats.poisson(2), 3, stats.poisson(6))],
)
def test_discrete_parameters(distribution, size, total):
    m = level_model(distribution, size, covers_sum, 1e-6)
    own = report(m)[m.safe]
    assert m.level.value == approx(total.isf(1e-6))
    assert own.estimated_risk == approx(total.sf(total.isf(1e-6)), abs=4 * own.standard_error)


def walls(domain):
    m = pyo.ConcreteModel()
    m.height = pyo.Var(range(2), bounds=(0, 60), domain=domain)
    m.flood = RandomParam(range(2), distribution=stats.expon(scale=[1, 2]))
    m.dry = ChanceConstraint(expr=[m.flood[i] <= m.height[i] for i in (0, 1)], probability=1 - 1e-6)
    m.cost = pyo.Objective(expr=3 * m.height[0] + m.height[1])
    return m


def test_joint_rows_share_the_risk_by_their_costs():
    m = walls(pyo.Reals)
    # Each row's share of the risk is in proportion to its cost times its scale.
    assert report(m).objective == approx(-3 * np.log(0.6e-6) - 2 * np.log(0.4e-6), rel=0.003)
    assert np.exp(-values(m.height) / [1, 2]).sum() <= 1.05e-6


def test_a_heavy_tail_takes_the_risk_from_cheap_rows():
    m = pyo.ConcreteModel()
    m.cover = pyo.Var(range(2), bounds=(0, None))
    m.wild = RandomParam(range(3), distribution=stats.cauchy(scale=1e-4))
    m.mild = RandomParam(range(3), distribution=stats.norm())
    rows = [sum(m.wild.values()) <= m.cover[0], sum(m.mild.values()) <= m.cover[1]]
    m.safe = ChanceConstraint(expr=rows, probability=1 - 1e-9)
    m.cost = pyo.Objective(expr=m.cover[0] + m.cover[1])
    # The normal row costs next to nothing, so the other gets all the risk.
    assert report(m).objective == approx(stats.cauchy(scale=3e-4).isf(1e-9), rel=0.08)


@pytest.mark.study
def test_integers():
    first, second = np.mgrid[:61, :61]
    is_safe = np.exp(-first) + np.exp(-second / 2) <= 1e-6
    assert report(walls(pyo.Integers)).objective == approx((3 * first + second)[is_safe].min())


@study
def test_backups_are_chosen_against_their_outages():
    """Each choice of units fails in a region of its own, which draws for the others do not show."""
    outages, prices = np.linspace(0.01, 0.1, 8), np.linspace(3, 1, 8)
    m = pyo.ConcreteModel()
    m.built = pyo.Var(range(8), domain=pyo.Binary)
    m.works = RandomParam(range(8), distribution=stats.bernoulli(1 - outages))
    m.need = RandomParam(distribution=stats.uniform(0.2, 0.5))
    supply = sum(m.built[i] * m.works[i] for i in range(8))
    m.safe = ChanceConstraint(expr=supply >= m.need, probability=1 - 1e-7)
    m.cost = pyo.Objective(expr=sum(prices[i] * m.built[i] for i in range(8)))
    choices = np.indices(8 * [2]).reshape(8, -1).T
    best = (choices @ prices)[(outages**choices).prod(axis=1) <= 1e-7].min()
    assert report(m).objective == approx(best)
    assert (outages ** values(m.built)).prod() <= 1.05e-7


@pytest.mark.study
def test_continuous_recourse_keeps_its_mean_cost():
    m = pyo.ConcreteModel()
    m.size = pyo.Var(bounds=(0, 100))
    m.need = RandomParam(range(2), distribution=stats.expon())
    m.sent = RecourseVar(range(2), bounds=(0, None))
    m.limit = pyo.Constraint(expr=m.sent[0] + m.sent[1] <= m.size)
    m.met = ChanceConstraint(expr=[m.sent[i] >= m.need[i] for i in (0, 1)], probability=1 - 1e-6)
    m.cost = pyo.Objective(expr=m.size + Expectation(m.sent[0] + m.sent[1]))
    found = report(m)
    assert found[m.met].route == "importance"
    assert 0.8e-6 <= stats.gamma(2).sf(m.size.value) <= 1.1e-6
    assert found.objective == approx(pyo.value(m.cost)) == approx(m.size.value + 2, abs=0.1)


def test_beside_a_checked_constraint_on_the_same_variable():
    m = two_waits(1e-6)
    m.extra, m.y = (
        pyo.Var(bounds=(0, None)),
        RandomParam(range(2), distribution=stats.expon(scale=10)),
    )
    m.usual = ChanceConstraint(expr=m.y[0] + m.y[1] <= m.level + m.extra, probability=0.9)
    m.cost.expr = 2 * m.level + m.extra
    assert [own.route for own in report(m)] == ["importance", "checked"]
    assert stats.gamma(2).sf(m.level.value) == approx(1e-6, rel=0.1)
    assert stats.gamma(2, scale=10).sf(m.level.value + m.extra.value) == approx(0.1, rel=0.05)


@study
def test_many_variables_do_not_fit_the_draws():
    """An order can be split in ways whose failures the first draws do not show."""
    deviations = np.linspace(0.05, 0.3, 20)
    m = pyo.ConcreteModel()
    m.order = pyo.Var(range(20), bounds=(0, 60))
    m.share = RandomParam(range(20), distribution=stats.norm(1, deviations))
    supply = sum(m.share[i] * m.order[i] for i in range(20))
    m.cost = pyo.Objective(expr=sum((1.5 - 2 * deviations[i]) * m.order[i] for i in range(20)))
    m.safe = ChanceConstraint(expr=supply >= 100, probability=1 - 1e-9)
    by_cone = report(m).objective
    # A second row, which is slack, rules out the cone.
    m.del_component(m.safe)
    m.safe = ChanceConstraint(expr=[supply >= 100, supply <= 1_000], probability=1 - 1e-9)
    found = report(m)
    assert found[m.safe].route == "importance" and found.objective == approx(by_cone, rel=0.005)


def test_a_slack_constraint_has_an_answer():
    m = level_model(stats.uniform(), 2, covers_sum, 1e-9)
    m.level.setlb(3)
    found = report(m)
    assert (found.objective, found[m.safe].estimated_risk) == (3, 0)


def test_a_risk_out_of_reach_has_no_answer():
    m = two_waits(1e-9)
    m.level.setub(stats.gamma(2).isf(1e-7))
    assert report(m).status == "noSolution" and m.level.value is None


def test_a_solve_that_is_cut_short_keeps_a_cautious_design(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr("pyomo_chance.solving.importance.RareSearch._approach", interrupt)
    m = level_model(stats.expon(), 2, covers_sum, 1e-7)
    own = report(m)[m.safe]
    assert stats.gamma(2).sf(m.level.value) < 1e-7 and own.estimated_risk < 1e-7


def test_a_missed_region_leads_to_no_claim(monkeypatch):
    """Draws that stay plain see no failure, and only the scouts know better."""
    monkeypatch.setattr(mixture.Mixture, "draw", lambda self, n, rng: rng.standard_normal((n, 6)))
    monkeypatch.setattr(mixture.Mixture, "weights", lambda self, points: np.ones(len(points)))
    monkeypatch.setattr("pyomo_chance.solving.rare._FINE", Effort(50, 2_000, 2_000, 0.01))
    m = level_model(stats.cauchy(), 6, covers_sum, 1e-9)
    found = report(m)
    assert found.objective is None and "too uneven" in found.message
    m.level.value = 1e9
    own = validate(m)[m.safe]
    assert own.standard_error is None and own.upper > 1e-5 and "too uneven" in own.statement


@pytest.mark.parametrize(
    ("rows", "truth"),
    [
        # At the origin, the row's slope leads away from the likelier region.
        (
            lambda x, z: 0.01 * z[0] + pyo.exp(20 * (z[1] - 5)) <= x,
            stats.norm.sf(5),
        ),
        (
            lambda x, z: (z[0] - 4.5) ** 2 + 0 * z[1] >= 1e-4 * x,
            stats.norm.sf(4.49) - stats.norm.sf(4.51),
        ),
    ],
    ids=["misleading slope", "narrow band"],
)
def test_validate_finds_hidden_regions(rows, truth):
    m = level_model(stats.norm(), 2, rows, 1e-6)
    m.level.value = 1
    own = validate(m, confidence=0.9999)[m.safe]
    assert own.lower <= truth <= own.upper <= 1.5 * truth
    assert own.violation_rate == approx(truth, abs=4 * own.standard_error)


def test_validate_counts_plain_draws_if_asked():
    m = two_waits(1e-6)
    m.level.value = 17
    own = validate(m, scenarios=1_000)[m.safe]
    assert (own.violation_rate, own.standard_error) == (0, None)


def test_a_confidence_gives_an_approximate_limit():
    m = two_waits(1e-9, confidence=0.99)
    found = pickle.loads(pickle.dumps(report(m)))
    own = found["safe"]
    assert (own.guarantee, own.confidence, own.risk_bound) == ("importance", 0.99, 1e-9)
    assert "approximate" in own.statement and "standard_error" in found.to_frame()
    assert 0.8e-9 <= stats.gamma(2).sf(m.level.value) <= 1e-9
    assert ConstraintReport.estimated_risk is ConstraintReport.standard_error is None


def test_an_exact_route_has_any_confidence():
    m = level_model(stats.expon(), 1, covers_sum, 1e-9, confidence=0.99)
    found = report(m)
    assert (found.status, found[m.safe].guarantee) == ("optimal", "exact")
    assert found.objective == approx(-np.log(1e-9))


def test_a_simulator_is_told_how_many_scenarios_it_takes():
    m = level_model(lambda rng, count: rng.exponential(size=(count, 2)), 2, covers_sum, 1e-8)
    with pytest.raises(ChanceError, match=r"about [\d,]{13} draws.*'z' is a simulator"):
        report(m)
    m.level.value = 20
    assert "2,000,000,000 scenarios" in validate(m)[m.safe].statement


def test_a_table_is_told_so_too():
    m = two_waits(1e-6)
    m.z.set_samples(np.random.default_rng(0).exponential(size=(100, 2)))
    assert "takes about 20,000,000" in report(m)[m.safe].statement


@study
def test_coverage_of_the_limits():
    """Of 60 limits at confidence 0.9, about 6 are false on each side. 13 is 3 deviations more."""
    m = two_waits(1e-8)
    m.level.value = optimize.brentq(lambda x: stats.gamma(2).sf(x) - 1e-8, 1, 50)
    risks = [validate(m, confidence=0.9, seed=seed)[m.safe] for seed in range(60)]
    assert sum(own.upper < 1e-8 for own in risks) <= 13
    assert sum(own.lower > 1e-8 for own in risks) <= 13


@study
def test_coverage_of_the_certificates():
    for seed in range(15):
        m = two_waits(1e-8, confidence=0.95)
        assert report(m, seed=seed).confidence == approx(0.95)
        assert 0.8e-8 <= stats.gamma(2).sf(m.level.value) <= 1e-8
