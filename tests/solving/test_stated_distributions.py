"""Without `scenarios=`, the answer is that of the distribution. Truth is from closed forms."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Expectation,
    RandomParam,
    RecourseVar,
    frontier,
)

from ..models import report, values

# SciPy's newer random variables came with 1.15. Before it, frozen distributions stand in.
HAS_RANDOM_VARIABLES = hasattr(stats, "make_distribution")
gamma = stats.make_distribution(stats.gamma) if HAS_RANDOM_VARIABLES else stats.gamma


def normal(mean, deviation):
    if HAS_RANDOM_VARIABLES:
        return stats.Normal(mu=mean, sigma=deviation)
    return stats.norm(mean, deviation)


def table(points, chances):
    return stats.rv_discrete(values=(points, chances))


def stock(law, probability, sites=None, is_joint=False):
    m = pyo.ConcreteModel()
    m.sites = pyo.Set(initialize=sites or [0])
    m.stock = pyo.Var(m.sites, bounds=(-1e4, 1e4))
    m.need = RandomParam(m.sites, distribution=law)
    m.cost = pyo.Objective(expr=sum(m.stock.values()))
    rows = {site: m.stock[site] >= m.need[site] for site in m.sites}
    m.covers = ChanceConstraint(*[m.sites] * (not is_joint), expr=rows, probability=probability)
    return m


@pytest.mark.parametrize(
    ("law", "probability", "level", "route"),
    [
        (table([1, 2, 90], [0.3, 0.6, 0.1]), 0.9, 2, "outcomes"),
        (table([1, 2.5, 90], [0.3, 0.599, 0.101])(loc=1), 0.9, 91, "outcomes"),
        (stats.binom(2, 0.5), 0.75, 1, "outcomes"),
        (stats.geom(0.5), 0.875, 3, "quantile"),
        (stats.expon(scale=3), 0.99, 3 * np.log(100), "quantile"),
        (stats.uniform(2, 5), 1.0, 7, "quantile"),
        (normal(4, 2), 0.3, stats.norm.ppf(0.3, 4, 2), "quantile"),
        (gamma(a=1.0), 0.9, np.log(10), "quantile"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*may be inverted")
def test_one_right_hand_side_is_exact(law, probability, level, route):
    m = stock(law, probability)
    result = report(m, seed=3)
    assert (result.status, result.objective) == ("optimal", pytest.approx(level))
    assert result[m.covers[0]].route == route and result[m.covers[0]].scenarios > 0


@pytest.mark.parametrize(("probability", "level"), [(0.5, 2), (0.51, 1), (0.125, 4)])
@pytest.mark.filterwarnings("ignore:.*may be inverted")
def test_a_lower_tail_keeps_its_atom(probability, level):
    m = stock(stats.geom(0.5), probability)
    m.covers[0].set_value(m.stock[0] <= m.need[0])
    m.cost.sense = pyo.maximize
    assert report(m).objective == pytest.approx(level)


@given(st.integers(0, 10**6))
def test_finite_laws_and_a_table_are_independent(seed):
    rng = np.random.default_rng(seed)
    points, chances = np.sort(rng.normal(size=(3, 3))), rng.dirichlet([1, 1, 1], 3)
    m = stock({site: table(points[site], chances[site]) for site in (0, 1)}, 0.8, [0, 1])
    m.extra = RandomParam(samples=points[2], weights=chances[2])
    m.covers[0].set_value(m.stock[0] >= m.need[0] - m.need[1] + m.extra)
    m.covers[1].set_value(m.stock[1] >= 0)
    totals = np.array([a - b + c for a, b, c in itertools.product(*points)])
    shares = np.array([np.prod(each) for each in itertools.product(*chances)])
    level = min(total for total in totals if shares[totals <= total].sum() >= 0.8)
    assert report(m).objective == pytest.approx(level, abs=1e-6)


def test_a_short_table_meets_many_draws():
    m = stock(stats.norm(), 0.9)
    m.extra = RandomParam(samples=[0.0, 1.0])
    m.covers[0].set_value(m.stock[0] >= m.need[0] + m.extra)
    level = report(m).objective
    assert stats.norm.sf([level, level - 1]).mean() == pytest.approx(0.1, abs=0.003)


def test_normal_rows_take_the_cone_beside_quantiles():
    m = stock(stats.expon(), 0.9)
    m.x, m.gain = (
        pyo.Var(range(4), bounds=(0, None)),
        RandomParam(range(4), distribution=stats.norm(3)),
    )
    m.earns = ChanceConstraint(expr=sum(m.gain[i] * m.x[i] for i in m.x) >= 1, probability=0.95)
    m.cost.expr += sum(m.x.values())
    result = report(m)
    assert result.objective == pytest.approx(np.log(10) + 1 / (3 - stats.norm.ppf(0.95) / 2), 1e-5)
    assert (result.status, result[m.earns].route) == ("optimal", "cone")


@pytest.mark.study
@pytest.mark.parametrize("seed", range(3))
def test_a_joint_constraint_is_corrected_on_fresh_draws(seed):
    m = stock(stats.norm(), 0.9, list(range(12)), is_joint=True)
    result = report(m, seed=seed)
    assert 1 - stats.norm.cdf(values(m.stock)).prod() == pytest.approx(0.1, abs=0.003)
    assert result.objective <= 12 * stats.norm.ppf(0.9 ** (1 / 12)) * 1.01
    assert (result.status, result[m.covers].route) == ("feasible", "checked")
    assert "fresh" in result[m.covers].statement


def test_draws_prove_nothing_but_ordinary_rows_do():
    m = stock(stats.norm(), 0.9, [0, 1], is_joint=True)
    m.stock.setub(1)
    assert report(m).status == "noSolution"
    m.never = pyo.Constraint(expr=m.stock[0] >= 2)
    assert report(m).status == "infeasible"


def test_a_sampled_mean_is_never_optimal_and_a_listed_one_is():
    for law, status in ((stats.norm(), "feasible"), (stats.binom(3, 0.5), "optimal")):
        m = stock(law, 0.9)
        m.cost.expr = Expectation((m.stock[0] - m.need[0]) ** 2)
        result = report(m)
        assert (result.status, result.objective) == (status, pytest.approx(pyo.value(m.cost)))


@pytest.mark.parametrize("law", [stats.binom(20, 0.5), stats.gamma(5)])
def test_recourse(law):
    m = stock(law, 0.9)
    m.used = RecourseVar(bounds=(0, None))
    m.within = pyo.Constraint(expr=m.used <= m.stock[0])
    m.covers[0].set_value(m.used >= m.need[0])
    assert report(m).objective == pytest.approx(law.ppf(0.9), rel=0.02)


def test_with_scenarios_or_another_method_the_sample_is_the_problem():
    m = stock(stats.expon(), 0.9)
    on_sample = report(m, scenarios=10_000)
    assert on_sample[m.covers[0]].violations == 1_000 and on_sample[m.covers[0]].route is None
    assert report(m, method="big-m").objective == pytest.approx(on_sample.objective)


def test_frontier_follows_the_distribution():
    m = stock(stats.expon(), 0.9)
    levels = frontier(m, m.covers, [0.9, 0.99])["objective"]
    assert list(levels) == pytest.approx(np.log([10, 100]))


def test_a_law_for_each_index_and_labelled_parameters():
    laws = {"a": stats.poisson(3), "b": normal(5, 2), "unused": None}
    m = pickle.loads(pickle.dumps(stock(laws, 0.9, ["b", "a"])))
    report(m)
    assert list(values(m.stock)) == pytest.approx([stats.norm.ppf(0.9, 5, 2), 5])
    m = stock(stats.uniform(0, scale=pd.Series({"a": 10.0, "b": 20.0})), 0.9, ["b", "a"])
    report(m)
    assert list(values(m.stock)) == pytest.approx([18, 9])


@pytest.mark.parametrize(
    "law",
    [
        {"a": stats.norm()},
        {"a": stats.norm(), "b": 3.0},
        {"a": stats.norm(), "b": stats.norm([1, 2])},
        stats.norm([1, 2], [1, 2, 3]),
        stats.norm(0, -1),
        stats.norm(pd.Series({"a": 1.0, "c": 2.0})),
        stats.Normal if HAS_RANDOM_VARIABLES else type(stats.norm),
        lambda model, site: {"a": 1}[site],
    ],
)
def test_a_bad_distribution_names_its_parameter(law):
    with pytest.raises(ChanceError, match="'need'"):
        report(stock(law, 0.9, ["a", "b"]))
