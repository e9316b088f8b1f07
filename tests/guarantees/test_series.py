import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from benchmarks import coverage
from benchmarks.series import autoregressive
from pyomo_chance import ChanceError, ChanceWarning, RandomParam, frontier, validate
from pyomo_chance.guarantees.drivers import Drivers
from pyomo_chance.guarantees.series import examine
from pyomo_chance.scenarios.features import Features

from ..models import report, snapshot, stock, values


def history(coefficient=0.9, count=6_000, seed=0):
    return autoregressive(np.random.default_rng(seed), coefficient, count)


def reserve(series, serial=True):
    m = stock(series, probability=0.95, confidence=0.95)
    m.demand.serial = serial
    return m


@pytest.mark.parametrize("coefficient", [0.0, 0.5, 0.9])
def test_memory_matches_the_closed_form(coefficient):
    table = autoregressive(np.random.default_rng(0), coefficient, 150_000, 3)
    found = examine(Drivers.of_any_rows(Features.of(table), [0, 1, 2]), 0.05)
    assert found.level_memory == pytest.approx((1 + coefficient) / (1 - coefficient), rel=0.12)
    assert not found.drifts


def test_repeated_scenarios_count_once():
    draws = np.random.default_rng(0).normal(size=3_000)
    m = stock(draws, probability=0.9)
    m.level.value = 1.3
    once = validate(m, {m.demand: draws})[m.cover]
    repeated = validate(m, {m.demand: draws.repeat(10)})[m.cover]
    assert once.effective_scenarios is None and 1_200 < repeated.effective_scenarios < 3_000
    assert once.upper < repeated.upper < once.upper + 0.006
    assert "stationary" in repeated.statement
    m.demand.serial = False
    assert validate(m, {m.demand: draws.repeat(10)})[m.cover].upper < once.upper


@pytest.mark.study
def test_coverage_on_a_series_and_its_loss_without_the_remedy():
    def runs_over(serial):
        models = [reserve(history(0.95, 4_000, seed), serial) for seed in range(60)]
        levels = [report(m, guarantee="holdout").objective for m in models]
        return sum(level is not None and stats.norm.sf(level) > 0.05 for level in levels)

    assert runs_over(True) <= 6 < runs_over(False)


def spread_over_columns(form, slow, rng):
    """A table and factors whose weighted sum has the memory of `slow`, or nearly."""
    noise = rng.normal(size=(len(slow), 30))
    if form == "beside small terms":
        return np.column_stack([slow, 1e-3 * noise]), np.ones(31)
    if form == "beside small factors":
        return np.column_stack([slow, 1e3 * noise]), np.append(1, np.full(30, 1e-6))
    if form == "faint in each column":
        return slow[:, None] + 2 * noise, np.full(30, 1 / 30)
    return np.column_stack([slow + 30 * noise[:, 0], 30 * noise[:, 0]]), np.array([1.0, -1.0])


def weighted_reserve(table, factors, serial, are_variables=False):
    m = reserve([0.0], False)
    m.term = RandomParam(range(len(factors)), samples=table, serial=serial)
    if are_variables:
        m.factor = pyo.Var(range(len(factors)), initialize=dict(enumerate(factors)))
        m.held = pyo.Constraint(m.factor.index_set(), rule=lambda m, i: m.factor[i] == factors[i])
        factors = m.factor
    m.cover.set_value(m.level >= sum(factors[i] * m.term[i] for i in m.term))
    return m


@pytest.mark.parametrize("are_variables", [False, True])
@pytest.mark.parametrize(
    "form", ["beside small terms", "beside small factors", "faint in each column", "a difference"]
)
def test_other_columns_do_not_hide_a_memory(form, are_variables):
    table, factors = spread_over_columns(form, history(0.995, 2_000), np.random.default_rng(1))
    with pytest.raises(ChanceError, match="too short for its memory"):
        report(weighted_reserve(table, factors, True, are_variables))
    with pytest.warns(ChanceWarning) as caught:
        assert report(weighted_reserve(table, factors, None, are_variables)).confidence is None
    assert "serially dependent" in str(caught[0].message)


def test_small_terms_change_no_certificate():
    fast, slow = history(0.5), history(0.999, seed=1)
    noise = np.random.default_rng(2).normal(size=(len(fast), 30))
    alone = report(reserve(fast))
    for others in (noise, slow[:, None], np.linspace(0, 1, len(fast))[:, None]):
        table = np.column_stack([fast, 1e-7 * others])
        with pytest.warns(ChanceWarning, match="treated as a time series"):
            found = report(weighted_reserve(table, np.ones(table.shape[1]), None))
        assert (found.objective, found.confidence) == pytest.approx((alone.objective, 0.95), 1e-3)


def test_a_faint_but_long_memory_is_recognised():
    mixed = 0.25 * history(0.99) + np.random.default_rng(1).normal(size=6_000)
    assert np.corrcoef(mixed[1:], mixed[:-1])[0, 1] < 0.1
    with pytest.warns(ChanceWarning, match="serially dependent"):
        report(reserve(mixed, None))


@pytest.mark.parametrize("are_variables", [False, True])
def test_many_independent_columns_are_no_series(are_variables):
    table = np.random.default_rng(0).standard_t(3, (2_000, 60))
    open_, said = (weighted_reserve(table, np.ones(60), s, are_variables) for s in (None, False))
    assert report(open_).objective == report(said).objective


def test_the_statement_and_its_pickle():
    m = pickle.loads(pickle.dumps(reserve(history()).clone()))
    figures = pickle.loads(pickle.dumps(report(m)))[m.cover]
    assert (figures.risk_bound, figures.guarantee) == (0.05, "holdout")
    assert 200 < figures.effective_scenarios < 1_000
    for words in ("approximate", "stationary", f"{figures.effective_scenarios} effective"):
        assert words in figures.statement


def test_a_series_is_recognised_and_independent_rows_are_left_alone():
    with pytest.warns(ChanceWarning, match="'cover'.*serially dependent.*serial=True"):
        assert report(reserve(history(), None)).objective == report(reserve(history())).objective
    plain = history(0.0)
    assert report(reserve(plain, None)).objective == report(reserve(plain, False)).objective


def test_a_short_series_is_refused_with_the_length_it_needs():
    m = reserve(history(0.99, 2_000))
    before = snapshot(m)
    with pytest.raises(ChanceError, match=r"'cover'.*too short.*at least [\d,]+, which is .* more"):
        report(m)
    assert snapshot(m) == before
    assert report(reserve(history(0.99, 60_000))).objective > stats.norm.ppf(0.95)


@pytest.mark.parametrize("guarantee", ["auto", "scenario"])
def test_what_only_looks_like_a_series_keeps_its_answer_without_a_certificate(guarantee):
    m = reserve(history(0.99, 2_000), None)
    with pytest.warns(ChanceWarning) as caught:
        found = report(m, guarantee=guarantee)
    assert "serial=False" in str(caught[0].message) and "void" in found[m.cover].statement
    assert found[m.cover].risk_bound is found.confidence is None
    m.demand.serial = False
    assert report(m, guarantee=guarantee).objective == found.objective


def test_sorted_rows_are_no_series():
    m = reserve(np.sort(history(0.0, 2_000)), None)
    with pytest.warns(ChanceWarning, match="'cover'.*sorted.*serial=False"):
        found = report(m)
    assert found.objective == report(reserve(np.sort(history(0.0, 2_000)), False)).objective
    assert found[m.cover].risk_bound == 0.05


@pytest.mark.parametrize("shape", [lambda t: 1.5 * t, lambda t: np.cos(2 * np.pi * t - 2.2)])
def test_a_trend_or_a_season_warns(shape):
    m = reserve(history(0.5) + shape(np.linspace(0, 1, 6_000)))
    with pytest.warns(ChanceWarning, match="'cover'.*trend or a season"):
        found = report(m)
    assert "stationary" in found.message + found[m.cover].statement


def test_bad_declarations():
    with pytest.raises(ChanceError, match=r"'cover'.*'demand' has serial=True.*holdout"):
        report(reserve(history()), guarantee="scenario")
    m = pyo.ConcreteModel()
    with pytest.raises(ChanceError, match=r"'a'.*serial is 'yes'"):
        m.a = RandomParam(samples=[1, 2], serial="yes")
    with pytest.raises(ChanceError, match=r"'b'.*independent"):
        m.b = RandomParam(distribution=stats.norm(), serial=True)
    dated = pd.Series(history(), pd.date_range("2020", periods=6_000, freq="h"))
    with pytest.warns(ChanceWarning, match="sort_index"):
        report(reserve(dated.sample(frac=1, random_state=0)))


def test_with_integers_dask_a_simulator_and_a_frontier():
    level = report(reserve(10 * history())).objective
    assert report(reserve(da.from_array(10 * history(), 777))).objective == pytest.approx(level)
    m = reserve(10 * history())
    m.level.domain = pyo.Integers
    assert level - 1 < report(m).objective < level + 4
    table = frontier(m, m.cover, [0.9, 0.95], samples={m.demand: 10 * history(seed=1)})
    assert (table["out_of_sample_upper"] > table["out_of_sample_risk"] + 0.01).all()
    m = stock(
        distribution=lambda rng, n: autoregressive(rng, 0.9, n), probability=0.9, confidence=0.9
    )
    m.demand.serial = True
    assert report(m)[m.cover].effective_scenarios < 10_000


@pytest.mark.study
def test_with_a_variable_probability():
    def certified(serial):
        m = reserve(history(), serial)
        m.p = pyo.Var(bounds=(0.5, 1))
        m.cover.probability = m.p
        m.level.setub(1.5)
        m.cost.set_value(-m.p)
        return -report(m).objective

    assert 0.85 < certified(True) < min(stats.norm.cdf(1.5), certified(False) - 0.01)


def test_with_recourse():
    m, risk = coverage.with_recourse(0, coefficient=0.9)
    assert report(m)[m.served].effective_scenarios < 1_000
    assert 0.01 < risk(values(m.x)) < 0.05
