from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Expectation,
    RandomParam,
    compare,
    frontier,
    validate,
)

from ..models import packing, report, snapshot, stock, weights


@pytest.mark.parametrize(("interval", "name"), [("clopper-pearson", "exact"), ("wilson", "wilson")])
@pytest.mark.parametrize("level", [-1, 89.5, 200])
def test_validate_limits_match_scipy(interval, name, level):
    m = stock(np.arange(10))
    m.level.value = level
    risk = validate(m, samples={m.demand: np.arange(100)}, confidence=0.99, interval=interval)[
        m.cover
    ]
    expected = stats.binomtest(int((np.arange(100) > level).sum()), 100)
    assert (risk.violations, risk.violation_rate) == (expected.k, expected.statistic)
    assert (risk.lower, risk.upper) == pytest.approx(expected.proportion_ci(0.98, name), abs=1e-9)


def test_validate_draws_afresh():
    m = stock(distribution=stats.uniform())
    inside = report(m, scenarios=1_000)[m.cover].violations
    assert validate(m, scenarios=1_000)[m.cover].violations != inside
    risk = validate(m, confidence=0.9999)[m.cover]
    assert risk.lower < 1 - m.level.value < risk.upper
    assert "violation_rate" in str(validate(m))


def test_validate_keeps_the_models_own_means():
    m = stock(np.arange(11))
    m.cover.set_value(m.level >= m.demand - Expectation(m.demand))
    m.level.value = 10
    assert validate(m, samples={m.demand: [14.5, 15.5]})[m.cover].violations == 1


def test_validate_errors():
    m = stock(np.arange(10))
    with pytest.raises(ChanceError, match=r"'level'.*Solve"):
        validate(m, samples={m.demand: [1]})
    with pytest.raises(ChanceError, match=r"'demand'.*samples="):
        validate(m, scenarios=10)


def test_frontier_gives_the_quantiles():
    m = stock(np.arange(1, 101))
    before = snapshot(m)
    table = frontier(m, m.cover, [0.8, 0.99, 0.9], samples={m.demand: np.arange(1, 201)})
    assert list(table["probability"]) == [0.8, 0.99, 0.9]
    assert list(table["objective"]) == pytest.approx([80, 99, 90])
    assert list(table["out_of_sample_risk"]) == pytest.approx([0.6, 0.505, 0.55])
    assert snapshot(m) == before


def test_frontier_is_monotone_and_keeps_guarantees():
    m = packing(weights(500))
    assert frontier(m, m.fit, np.linspace(0.9, 0.92, 9), method="asm-1")[
        "objective"
    ].is_monotonic_decreasing
    m = stock(distribution=stats.uniform(), probability=0.9, confidence=0.999)
    table = frontier(m, "cover", [0.8, 0.9], scenarios=2_000, guarantee="holdout")
    assert list(table["risk_bound"]) == [0.2, 0.1]
    assert (table["objective"] - table["probability"]).between(0, 0.06).all()


def test_compare_matches_single_solves():
    m = packing(weights(100))
    before = snapshot(m)
    table = compare(m, ["asm-1", "cvar", "socp"]).set_index("method")
    assert snapshot(m) == before
    assert table.loc["socp", "status"] == "refused" and "fit_normal" in table.loc["socp", "message"]
    for method in ("asm-1", "cvar"):
        assert table.loc[method, "objective"] == report(m, method=method).objective
    with pytest.raises(ChanceError, match="method"):
        compare(m, ["asm-9"])


def with_lambdas():
    m = packing(weights(200))
    m.noise = RandomParam(distribution=lambda rng, count: rng.normal(0, 0.1, count))
    m.extra = ChanceConstraint(
        m.items_, rule=lambda m, i: pyo.exp(m.x[i]) + m.noise <= 2.3, probability=lambda m, i: 0.9
    )
    return m


def studies(executor):
    m, shared = with_lambdas(), {"executor": executor, "scenarios": 100}
    tables = [
        compare(m, ["band", "ra-p"], **shared),
        frontier(m, m.fit, [0.8, 0.9, 0.95], method="band", **shared),
    ]
    return pd.concat(tables).drop(columns="seconds")


@pytest.mark.study
@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_results_do_not_depend_on_the_executor(kind, request):
    executor = {
        "threads": lambda: ThreadPoolExecutor(2),
        "processes": lambda: ProcessPoolExecutor(2, get_context("spawn")),
        "dask": lambda: request.getfixturevalue("cluster").get_executor(),
    }[kind]()
    with executor:
        pd.testing.assert_frame_equal(studies(executor), studies(None))
