"""SciPy's distributions are read as SciPy defines them. All data is synthetic."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, validate

from ..models import report, stock, values

newer = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")


def cover(m, *key):
    return m.level[key] >= m.demand[key]


def stocks(distribution, *sets):
    m = pyo.ConcreteModel()
    m.demand = RandomParam(*sets, distribution=distribution)
    index = m.demand.index_set()
    m.level = pyo.Var(index)
    m.cost = pyo.Objective(expr=sum(m.level.values()))
    m.cover = ChanceConstraint(index, rule=cover, probability=0.9)
    return m


def assert_quantiles(m, expected):
    """Both the exact route and the draws find these 90% quantiles."""
    assert report(m).status == "optimal"
    assert values(m.level) == pytest.approx(expected)
    report(m, scenarios=3_000)
    assert values(m.level) == pytest.approx(expected, abs=0.2)


FRAME = pd.DataFrame({"s": [10, 20], "n": [30, 40]})
LABELLED = {
    "default rows": (FRAME, [[0, 1], ["n", "s"]], [30, 10, 40, 20]),
    "default rows as labels": (FRAME, [[1, 0], ["n", "s"]], [40, 20, 30, 10]),
    "default rows by position": (FRAME, [[1, 2], ["n", "s"]], [30, 10, 40, 20]),
    "default columns": (FRAME.T, [["n", "s"], ["a", "b"]], [30, 40, 10, 20]),
    "permuted rows": (FRAME.iloc[::-1], [[0, 1], ["n", "s"]], [30, 10, 40, 20]),
    "one row": (FRAME.iloc[:1], [["n", "s"]], [30, 10]),
    "one row for all": (FRAME.iloc[:1], [[1, 2], ["n", "s"]], [30, 10, 30, 10]),
    "one column": (FRAME.T[[0]], [["n", "s"]], [30, 10]),
    "stacked": (FRAME.stack(), [[1, 0], ["n", "s"]], [40, 20, 30, 10]),
    "the last set": (FRAME.iloc[0], [[1, 2], ["n", "s"]], [30, 10, 30, 10]),
    "default series": (FRAME["s"], [[1, 0]], [20, 10]),
    "default series as text": (FRAME["s"], [["1", "0"]], [20, 10]),
    "default series by position": (FRAME["s"], [["b", "a"]], [10, 20]),
    "flat": (pd.Series([1, 2, 3, 4]), [[0, 1], ["n", "s"]], [1, 2, 3, 4]),
    "nullable": (FRAME.astype("Float64"), [[0, 1], ["n", "s"]], [30, 10, 40, 20]),
}


@pytest.mark.parametrize("form", LABELLED)
def test_labelled_parameters(form):
    means, sets, expected = LABELLED[form]
    assert_quantiles(stocks(stats.norm(means, 1), *sets), stats.norm.ppf(0.9, expected))


@pytest.mark.parametrize(
    ("means", "sets"),
    [
        (FRAME, [["n", "s"], [0, 1]]),
        (FRAME, [["n", "s"]]),
        (FRAME.astype("Float64").mask(FRAME > 35), [[0, 1], ["n", "s"]]),
        (FRAME.astype(str) + "%", [[0, 1], ["n", "s"]]),
        (np.ones((3, 2)), [[0, 1], [0, 1, 2]]),
    ],
)
def test_parameters_that_do_not_fit_the_index(means, sets):
    with pytest.raises(ChanceError, match="'demand'"):
        stocks(stats.norm(means, 1), *sets)


@newer
def test_newer_variables_with_arrays_and_labels():
    assert_quantiles(stocks(stats.Uniform(a=[0, 10], b=[1, 12]), [0, 1]), [0.9, 11.8])
    m = stocks(stats.Uniform(a=[[0], [10]], b=[[1], [11]]), [0, 1], [0, 1])
    assert_quantiles(m, [0.9, 0.9, 10.9, 10.9])
    m.cover.deactivate()
    m.both = ChanceConstraint(
        expr=[m.level[0, j] >= m.demand[0, j] for j in (0, 1)], probability=0.9
    )
    m.level.set_values(dict.fromkeys(m.level, 0.5))
    assert validate(m)[m.both].violation_rate == pytest.approx(0.75, abs=0.01)
    labelled = stats.Normal(mu=FRAME.iloc[0], sigma=1)
    assert_quantiles(stocks(labelled, ["n", "s"]), stats.norm.ppf(0.9, [30, 10]))
    assert_quantiles(stocks(labelled + 1, ["s", "n"]), stats.norm.ppf(0.9, [11, 31]))
    with pytest.raises(ChanceError, match=r"'demand'.*order of the index"):
        stocks(labelled + 1, ["n", "s"])


NESTED = {
    "plain": lambda x: x,
    "shifted": lambda x: 2 * x + 1,
    "truncated": lambda x: stats.truncate(x, 9, 12),
    "folded": abs,
    "order statistic": lambda x: stats.order_statistic(x, r=2, n=3),
    "mixture": lambda x: stats.Mixture([x, stats.truncate(x + 5, 14, 20)], weights=[0.7, 0.3]),
    "exponential": lambda x: stats.exp(x / 10),
    "converted": lambda x: stats.make_distribution(stats.gamma)(a=3) + 1,
}


@newer
@pytest.mark.parametrize("form", NESTED)
def test_nested_variables_survive_copies(form):
    pytest.importorskip("cloudpickle")
    variable = NESTED[form](stats.Normal(mu=10, sigma=2))
    m = stocks({"a": variable}, ["a"])
    stored = pickle.loads(pickle.dumps(m))
    for own in (m.clone(), copy.deepcopy(m), pickle.loads(pickle.dumps(stored))):
        assert report(own).objective == pytest.approx(variable.icdf(0.9))


@pytest.mark.study
@newer
def test_nested_variables_open_in_another_process():
    pytest.importorskip("cloudpickle")
    variables = {form: make(stats.Normal(mu=10, sigma=2)) for form, make in NESTED.items()}
    code = (
        "import pickle, sys, pyomo.environ as pyo; m = pickle.load(sys.stdin.buffer); "
        "from pyomo_chance import validate; "
        "print(pyo.SolverFactory('asm').solve(m).chance.objective); validate(m, scenarios=20)"
    )
    stored = pickle.dumps(stocks(variables, list(variables)))
    found = subprocess.check_output([sys.executable, "-c", code], input=stored)
    assert float(found) == pytest.approx(sum(own.icdf(0.9) for own in variables.values()))


@newer
def test_an_abstract_model_keeps_its_variable_in_a_pickle():
    m = pyo.AbstractModel()
    m.demand = RandomParam(distribution=stats.exp(stats.Normal(mu=1, sigma=2)))
    pytest.importorskip("cloudpickle")
    m = pickle.loads(pickle.dumps(m)).create_instance()
    m.level = pyo.Var()
    m.cost = pyo.Objective(expr=m.level)
    m.cover = ChanceConstraint(expr=m.level >= m.demand, probability=0.9)
    assert report(m).objective == pytest.approx(np.exp(stats.norm.ppf(0.9, 1, 2)))


@newer
def test_a_transformed_variable_names_what_its_pickle_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pytest.raises(ChanceError, match=r"'demand'.*cloudpickle"):
        pickle.dumps(stock(distribution=stats.exp(stats.Normal())))


@pytest.mark.skipif(not hasattr(stats, "poisson_binom"), reason="needs SciPy 1.15")
def test_a_vector_parameter():
    assert_quantiles(stocks(stats.poisson_binom([0.9] * 3), ["a", "b", "c"]), [3, 3, 3])
    assert_quantiles(stocks(stats.poisson_binom([[0.9] * 3, [0.1] * 3]), ["a", "b"]), [3, 1])
    m = stocks(stats.poisson_binom([0.1] * 3, loc=[0, 0.5]), ["a", "b"])
    assert_quantiles(pickle.loads(pickle.dumps(m)), [1, 1.5])


@pytest.mark.parametrize(
    "distribution",
    [
        stats.poisson(3, loc=0.5),
        stats.binom(10.0, 0.3, -7.25),
        stats.vonmises(2, loc=3),
        stats.rv_histogram(([1, 3], [0, 1, 2]), density=False),
    ],
)
def test_draws_follow_the_distribution_function(distribution):
    m = stock(distribution=distribution)
    m.level.value = distribution.ppf(0.6) - 0.1
    assert validate(m)[m.cover].violation_rate == pytest.approx(
        distribution.sf(m.level.value), abs=0.006
    )


@newer
def test_validate_takes_every_kind_of_distribution():
    m = stocks(stats.expon(), ["a", "b"])
    m.level.set_values({"a": 1, "b": 1})
    by_key = {"a": stats.Normal(), "b": stats.norm(5)}
    for fresh in (stats.Normal(mu=[0, 5], sigma=1), by_key, pd.Series(by_key)):
        found = validate(m, {m.demand: fresh})[m.cover["a"]]
        assert found.violation_rate == pytest.approx(stats.norm.sf(1), abs=0.005)
