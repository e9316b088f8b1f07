import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pyomo_chance import ChanceError, Expectation
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.compiler.sources import Sampling
from pyomo_chance.compiler.survey import Survey
from pyomo_chance.examples import portfolio
from pyomo_chance.scenarios.float32_filter import Float32Filter
from pyomo_chance.scenarios.ranking import Tail
from pyomo_chance.scenarios.screen import Screen
from pyomo_chance.scenarios.terms import RowValues

from ..models import packing, report, service, stock, values, weights

RETURNS = portfolio.sample(70_000)


def checked(samples, **options):
    m = portfolio.build(samples)
    m.gain.set_value(Expectation(sum(m.r[a] * m.x[a] for a in m.assets)))
    found = report(m, **options)
    outcomes = np.asarray(samples, dtype=float) @ values(m.x)
    assert found[m.floor].violated == list(np.flatnonzero(outcomes < 0.95 - 1e-6))
    return found.objective


@pytest.mark.parametrize("method", ["auto", "asm-1", "cvar"])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_memmap_and_float32(method, kind, tmp_path):
    np.save(tmp_path / "returns.npy", RETURNS.astype(kind))
    mapped = np.load(tmp_path / "returns.npy", mmap_mode="r")
    assert np.shares_memory(portfolio.build(mapped).r._source.values, mapped)
    expected = checked(RETURNS.astype(kind).astype(float), method=method)
    assert checked(mapped, method=method) == pytest.approx(expected, abs=1e-4)


@pytest.mark.study
def test_dask_on_a_cluster(cluster):
    spread = da.from_array(RETURNS, chunks=(20_000, 7)).persist()
    assert checked(spread) == pytest.approx(checked(RETURNS), abs=1e-4)
    demand = weights(30_000)
    joint = report(service(da.from_array(demand, chunks=9_000).persist()))
    assert joint.objective == pytest.approx(report(service(demand)).objective, rel=1e-4)


def test_hole_in_dask_samples_is_found():
    data = weights(100_000)
    data[77_777, 1] = np.nan
    with pytest.raises(ChanceError, match=r"'w'.*row 77777, column 1"):
        report(packing(da.from_array(data, chunks=30_000)))


@pytest.mark.parametrize("method", ["big-m", "gr-p"])
def test_model_too_large_to_write_out(method):
    m = packing(np.broadcast_to(weights(1), (3_000_000, 3)))
    with pytest.raises(ChanceError, match=r'3,000,000 scenarios.*20,000,000.*"auto".*size_limit'):
        report(m, method=method)


def test_absurd_number_of_draws():
    with pytest.raises(ChanceError, match=r"1,000,000,000,000 scenarios.*draw_limit"):
        report(stock(distribution=stats.norm()), scenarios=10**12)


@given(st.integers(0, 10**9))
def test_screen_misses_no_violated_scenario(seed):
    rng = np.random.default_rng(seed)
    table = 0.2 + rng.standard_t(3, (50_000, 5)) * rng.choice([0, 1e-3, 0.1], 5)
    table[rng.integers(50_000, size=20), 0] = 50
    survey = Survey(packing(table))
    chance = compile_model(survey, survey.sources(Sampling()), 1e-6).problem.chances[0]
    screen, x = Screen(chance), np.full(5, 0.6)
    for _ in range(20):
        x = x + rng.normal(size=5) * rng.choice([1e-4, 1e-3, 0.1], p=[0.6, 0.3, 0.1])
        assert np.array_equal(screen.violated(x).scenarios, chance.above(x).scenarios)


@given(st.integers(0, 10**9), st.floats(0, 20), st.floats(0.01, 19))
def test_unit_masses_rank_as_no_masses(seed, start, length):
    outcomes, scenarios = np.random.default_rng(seed).normal(size=40), np.arange(40)
    plain, weighted = Tail(scenarios, outcomes), Tail(scenarios, outcomes, np.ones(40))
    assert plain.first_beyond(start) == weighted.first_beyond(start)
    assert set(plain.within(start).scenarios) == set(weighted.within(start).scenarios)
    one, two = (tail.between(start, start + length) for tail in (plain, weighted))
    assert one.weights @ one.outcomes == pytest.approx(two.weights @ two.outcomes, abs=1e-9)


@given(st.integers(0, 10**9))
def test_float32_filter_decides_as_float64(seed):
    rng = np.random.default_rng(seed)
    table = 1 + rng.normal(size=(500, 40)) * 10.0 ** rng.integers(-8, 1)
    quick = Float32Filter(table)
    for _ in range(6):
        slopes = rng.normal(size=40) * (rng.random(40) < 0.4)
        row = RowValues(np.append(slopes, -slopes.sum())[:, None], None, {}, np.empty(0), 1.0)
        outcomes, tail = row.worst(table), quick.violated(row)
        assert list(tail.scenarios) == list(np.flatnonzero(outcomes > 0))
        assert tail.scenarios[tail.first_beyond(77)] == np.argsort(-outcomes)[77]
