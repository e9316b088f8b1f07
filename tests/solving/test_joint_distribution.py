"""Distributions are independent of each other and of tables, and each part has its own draws."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Divergence,
    Expectation,
    Moments,
    RandomParam,
    RecourseVar,
    Wasserstein,
)
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.compiler.sources import Sampling
from pyomo_chance.compiler.survey import Survey
from pyomo_chance.data.exact_laws import quantile

from ..models import report


def model_of(**sources):
    """A level to minimise, and a parameter for each list of samples or distribution."""
    m = pyo.ConcreteModel()
    for name, source in sources.items():
        keyword = "samples" if isinstance(source, list | np.ndarray) else "distribution"
        m.add_component(name, RandomParam(**{keyword: source}))
    m.level = pyo.Var()
    m.cost = pyo.Objective(expr=m.level)
    return m


def covering(m, need, probability=0.9, **settings):
    m.covers = ChanceConstraint(expr=m.level >= need, probability=probability, **settings)
    return m


@pytest.mark.parametrize("options", [{}, {"scenarios": 50}, {"method": "big-m", "scenarios": 50}])
def test_the_mean_of_independent_factors_is_exact(options):
    m = model_of(a=stats.binom(4, 0.5), b=stats.gamma(3), c=stats.randint(1, 4))
    m.rate = RandomParam(samples=[1.0, 5.0], weights=[3, 1])
    covering(m, m.a)
    m.cost.expr += Expectation(m.a * m.b * (m.c + 1) * m.rate)
    result = report(m, **options)
    assert result.status == "optimal"
    assert result.objective - m.level.value == approx(2 * 3 * 3 * 2)
    assert pyo.value(m.cost) == approx(result.objective)


def test_dependent_factors_are_not_separated():
    m = model_of(a=stats.randint(0, 3), one=[1.0, 3.0], two=[1.0, 3.0])
    m.pair = RandomParam([0, 1], distribution=stats.multivariate_normal([0, 0], [[1, 1], [1, 2]]))
    assert pyo.value(Expectation(m.a * m.a)) == approx(5 / 3)
    assert pyo.value(Expectation(m.one * m.a * m.two)) == approx(5)
    assert pyo.value(Expectation(m.pair[0] * m.pair[1])) == approx(1, abs=0.06)


def test_a_nonlinear_mean_lists_every_combination():
    m = model_of(a=stats.randint(0, 3), b=stats.randint(0, 3), c=[0.0, 1.0, 7.0])
    covering(m, m.a, 0.5)
    m.cost.expr = Expectation((m.level - m.a * m.b - m.c) ** 2)
    totals = [a * b + c for a, b, c in itertools.product(range(3), range(3), [0, 1, 7])]
    result = report(m)
    assert (result.status, result.objective) == ("optimal", approx(np.var(totals)))
    assert result[m.covers].scenarios == 3


def test_a_transformation_averages_a_short_table_over_many_draws():
    m = model_of(price=[1.0, 2.0], need=stats.uniform())
    m.cost.expr += Expectation(abs(m.price * m.need - 1))
    pyo.TransformationFactory("chance.bigm").apply_to(m)
    m.level.value = 0
    assert pyo.value(m.cost) == approx(0.5, abs=0.01)


def test_a_table_keeps_its_own_lines_beside_distributions():
    m = model_of(need=np.arange(10.0), noise=stats.norm())
    covering(m, m.need, 0.8)
    m.spare = pyo.Var()
    m.other = ChanceConstraint(expr=m.spare >= m.need + m.noise, probability=0.8)
    m.cost.expr += m.spare + Expectation(abs(m.need * m.noise))
    own = report(m)[m.covers]
    assert (own.scenarios, list(own.violated), own.route) == (10, [8, 9], None)


def test_moments_of_a_table_and_a_distribution_add_up():
    lines = np.array([0.0, 1.0, 5.0])
    m = model_of(need=lines, noise=stats.expon(scale=2))
    result = report(covering(m, m.need + m.noise, ambiguity=Moments()))
    assert result.status == "optimal"
    assert result.objective == approx(4 + 3 * np.sqrt(lines.var(ddof=1) + 4))


def test_a_few_heavy_lines_get_most_of_the_draws():
    lines, weights = np.linspace(0, 3, 12_000), np.full(12_000, 1e-9)
    weights[[0, 6_000]] = 0.7, 0.3
    m = model_of(noise=stats.norm())
    m.base = RandomParam(samples=lines, weights=weights)
    level = report(covering(m, m.base + m.noise)).objective
    assert np.average(stats.norm.sf(level - lines), weights=weights) == approx(0.1, abs=0.003)


def test_a_mean_sees_no_held_out_line_of_a_repeated_table():
    m = model_of(need=[1.0, 2.0, 1e6], noise=stats.uniform(1, 1))
    m.cost.expr += Expectation(abs(m.need * m.noise))
    survey, training = Survey(m), {3: np.array([0, 1])}
    blind = compile_model(survey, survey.sources(Sampling()), 1e-6, training.get)
    assert blind.problem.program.offset == approx(1.5 * 1.5, rel=0.02)
    assert 3 in [count for _, count in blind.estimated]


def with_recourse(need):
    m = model_of(need=need, price=stats.uniform(1, 2), unused=stats.expon())
    m.made = RecourseVar(bounds=(0, None))
    m.within = pyo.Constraint(expr=m.made <= m.level)
    m.covers = ChanceConstraint(expr=m.made >= m.need, probability=0.8)
    m.cost.expr = Expectation(m.price * m.level + m.made)
    return m


def test_a_price_of_the_first_stage_leaves_the_recourse_exact():
    m = with_recourse(np.arange(1.0, 11))
    result = report(m)
    assert (result.status, result.objective) == ("optimal", approx(2 * 8 + 3.6))
    assert result[m.covers].scenarios == 10
    assert pyo.value(Expectation(m.unused * m.made)) == approx(3.6, rel=0.05)


@pytest.mark.study
@pytest.mark.parametrize("options", [{}, {"scenarios": 60, "seed": 4}])
@pytest.mark.parametrize("need", [stats.gamma(5), stats.binom(6, 0.5)])
def test_value_repeats_the_solve(need, options):
    m = with_recourse(need)
    m.extra = RandomParam(samples=np.arange(60) / 60, weights=np.arange(60) + 1)
    m.covers.set_value(m.made >= m.need + m.extra)
    m.cost.expr += Expectation(abs(m.unused - m.need))
    objective = report(m, **options).objective
    assert pyo.value(pickle.loads(pickle.dumps(m)).cost) == approx(objective)


OTHERS = [
    {"probability": 0.9, "ambiguity": Wasserstein(0.1, order=np.inf)},
    {"probability": 0.9, "ambiguity": Divergence(0.01)},
    {"max_violations": 8_000},
    {"probability": 0.99},
]


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize(
    ("need", "settings", "route"),
    [
        (lambda m: m.a, {}, "quantile"),
        (lambda m: m.die, {}, "outcomes"),
        (lambda m: m.a + m.die, {}, "checked"),
        (lambda m: m.a, {"ambiguity": Divergence(0.01)}, None),
    ],
)
def test_a_constraint_keeps_its_route_and_draws_beside_another(need, settings, route, other):
    m = model_of(a=stats.expon(), die=stats.randint(1, 7), b=stats.gamma(2), c=stats.expon())
    alone = report(covering(m, need(m), **settings))[m.covers]
    level, m.spare = m.level.value, pyo.Var(domain=pyo.Integers)
    m.other = ChanceConstraint(expr=m.spare >= m.b + m.c, **other)
    m.cost.expr += m.spare
    beside = report(m)[m.covers]
    assert (beside.route, beside.scenarios) == (route, alone.scenarios)
    assert m.level.value == approx(level, rel=0.02 if route == "checked" else 1e-6)


def test_a_radius_on_the_same_distribution_leaves_the_quantile():
    m = model_of(a=stats.expon())
    covering(m, m.a)
    m.spare = pyo.Var()
    m.other = ChanceConstraint(expr=m.spare >= m.a, **OTHERS[0])
    m.cost.expr += m.spare
    result = report(m)
    assert (result.status, m.level.value) == ("optimal", approx(np.log(10)))
    assert result[m.other].route is None


def test_exact_moments_of_a_multivariate_t():
    m = model_of()
    m.r = RandomParam([0, 1], distribution=stats.multivariate_t([1, 2], [[2, 1], [1, 4]], df=4))
    result = report(covering(m, m.r[0] + m.r[1], ambiguity=Moments()))
    assert (result.status, result.objective) == ("optimal", approx(3 + 3 * 4))


def test_estimated_moments_prove_nothing():
    m = model_of(a=lambda rng, count: rng.normal(size=count))
    result = report(covering(m, m.a, ambiguity=Moments()))
    assert (result.status, result.bound) == ("feasible", -np.inf)
    assert result.objective == approx(3, rel=0.05)
    m.level.setub(2)
    assert report(m).status == "noSolution"


def test_a_variable_probability_too_high_for_the_draws_is_refused():
    m = model_of(a=stats.expon(), b=stats.expon())
    m.p = pyo.Var(bounds=(0, 1))
    m.budget = pyo.Constraint(expr=1 - m.p <= 1e-8)
    with pytest.raises(
        ChanceError, match=r"'covers' allows a risk of 1e-08.* about [\d,]{13} draws.*a Var as its"
    ):
        report(covering(m, m.a + m.b, m.p))


def test_exact_routes_take_any_risk():
    m = model_of(a=stats.norm(), b=stats.norm())
    level = stats.norm.isf(1e-9)
    assert report(covering(m, m.a, 1 - 1e-9)).objective == approx(level)
    m.covers.set_value(m.level >= m.a + m.b)
    assert report(m).objective == approx(np.sqrt(2) * level)


def test_a_simulated_risk_that_the_draws_can_see_is_met():
    m = model_of(a=stats.expon(), b=lambda rng, count: rng.exponential(size=count))
    level = report(covering(m, m.a + m.b, 1 - 1e-4)).objective
    assert stats.gamma(2).sf(level) == approx(1e-4, rel=0.3)


@pytest.mark.parametrize(
    ("distribution", "ends"),
    [
        (stats.rv_histogram(([0, 1, 0, 7, 3, 0], np.arange(7.0)), density=False)(), (1, 5)),
        (stats.rv_discrete(values=([1, 2.5, 3, 9], [0, 0.4, 0.6, 0]))(), (2.5, 3)),
        (stats.binom(9, 1.0), (9, 9)),
        (stats.poisson(0), (0, 0)),
        (stats.poisson(1e-14), (0, np.inf)),
        (stats.binom(10**6, 0.5), (0, 10**6)),
        (stats.beta(300, 400), (0, 1)),
        (stats.truncnorm(-20, 30), (-20, 30)),
        (stats.gumbel_r(), (-np.inf, np.inf)),
    ],
)
def test_probability_one_reaches_to_where_the_probability_ends(distribution, ends):
    assert [quantile(distribution, 0.0, is_upper) for is_upper in (False, True)] == approx(ends)
