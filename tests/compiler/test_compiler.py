"""Random expression trees, against Pyomo's own evaluation in each scenario."""

import gc

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_chance import ChanceConstraint, ChanceError, Expectation, RandomParam
from pyomo_chance.algebra.formula import linearize
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.compiler.sources import Sampling
from pyomo_chance.compiler.survey import Survey
from pyomo_chance.masters.pyomo_model import bodies

from ..models import report, stock

OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: b * a + 1,
    lambda a, b: -a,
    lambda a, b: a / (1.5 + b**2),
    lambda a, b: a**2,
    lambda a, b: (a - b) * (a - b),
    lambda a, b: pyo.exp(pyo.tanh(a)) * b,
    lambda a, b: pyo.exp(a / 20),
    lambda a, b: pyo.log10(1 + a**2),
    lambda a, b: pyo.sqrt(a**2 + b**2 + 1),
    lambda a, b: pyo.sin(a) + abs(b),
    lambda a, b: (1 + a**2) ** pyo.cos(b),
    lambda a, b: MaxExpression((a, b + 0.1234)),
    lambda a, b: pyo.Expr_if(a <= 0.4321, b, a),
]


def compiled(m):
    survey = Survey(m)
    return compile_model(survey, survey.sources(Sampling()), 1e-6)


def random_model(seed):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(6, 4))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-2, 2), initialize=lambda m, i: rng.uniform(-2, 2))
    m.fixed, m.p = pyo.Var(), pyo.Param(initialize=-0.7, mutable=True)
    m.fixed.fix(1.3)
    m.r, m.q = RandomParam(range(3), samples=data[:, :3]), RandomParam(samples=data[:, 3])
    m.named = pyo.Expression(pyo.Any)
    randoms = [*m.r.values(), m.q]
    leaves = [*m.x.values(), *m.x.values(), *randoms, m.fixed, m.p]

    def tree(depth):
        if depth == 0 or rng.random() < 0.15:
            return leaves[rng.integers(len(leaves))]
        choices = len(OPERATIONS) if rng.random() < 0.4 else 5
        expr = OPERATIONS[rng.integers(choices)](tree(depth - 1), tree(depth - 1))
        return m.named.add(len(m.named), expr) if rng.random() < 0.1 else expr

    rows = [tree(3) + m.q for _ in range(rng.integers(1, 3))]
    m.chance = ChanceConstraint(expr=[row <= 0 for row in rows], probability=0.5)

    def truth():
        known = [dict(zip(map(id, randoms), line.tolist(), strict=True)) for line in data]
        return np.array([[pyo.value(replace_expressions(row, k)) for row in rows] for k in known])

    return m, rows, truth


@settings(max_examples=max(settings.default.max_examples, 300))
@given(st.integers(0, 10**9))
def test_rows_match_pyomo(seed):
    m, rows, truth = random_model(seed)
    result, expected = compiled(m), truth()
    chance, x = result.problem.chances[0], result.problem.program.start
    everything, close = np.arange(6), {"rel": 1e-8, "abs": 1e-8}
    assert chance.terms.at(x)(chance.features.take(everything)) == pytest.approx(expected, **close)

    block = chance.rows(*chance.all_rows(everything))
    assert block.activity(x) - block.upper == pytest.approx(expected.ravel(), **close)
    rebuilt = [pyo.value(body) for body in bodies(block, result.variables)]
    assert rebuilt - block.upper == pytest.approx(expected.ravel(), **close)
    assert pyo.value(Expectation(rows[0])) == pytest.approx(expected[:, 0].mean(), **close)


@settings(max_examples=max(settings.default.max_examples, 300))
@given(st.integers(0, 10**9))
def test_tangents_of_rows_called_convex_lie_below_them(seed):
    m, _, _ = random_model(seed)
    problem = compiled(m).problem
    chance, rng = problem.chances[0], np.random.default_rng(seed)
    for curve in chance.rows(*chance.all_rows(np.arange(2))).curves.values():
        x, y = rng.uniform(-2, 2, (2, problem.program.size))
        value, gradient = linearize(curve, x)
        step = 1e-7 * (y - x)
        slope = (linearize(curve, x + step)[0] - linearize(curve, x - step)[0]) / 2e-7
        assert gradient @ (y - x) == pytest.approx(slope, rel=1e-3, abs=1e-4 * (1 + abs(value)))
        if problem.nonconvex is None:
            assert linearize(curve, y)[0] >= value + gradient @ (y - x) - 1e-8


def test_deeply_nested_expression():
    m = stock(np.arange(10.0))
    nested = m.demand
    for _ in range(5_000):
        nested = -(1 - nested) + 1
    m.cover.set_value(m.level >= nested)
    assert report(m).objective == pytest.approx(8)


def test_many_sparse_rows_match_a_dense_product():
    data = np.random.default_rng(0).normal(size=(50, 200))
    m = pyo.ConcreteModel()
    m.x, m.r = pyo.Var(range(200)), RandomParam(range(200), samples=data)
    rows = [m.r[j] * m.x[j] + m.r[(7 * j) % 200] <= 1 for j in range(200)]
    m.chance = ChanceConstraint(expr=rows, probability=0.9)
    x = np.linspace(-1, 1, 200)
    found = compiled(m).problem.chances[0].terms.at(x)(data)
    assert found == pytest.approx(data * x + data[:, 7 * np.arange(200) % 200] - 1)


@pytest.mark.parametrize("was_enabled", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(was_enabled):
    m = stock(np.arange(10.0))
    m.weight = pyo.Param(mutable=True)
    m.broken = pyo.Constraint(expr=m.weight * next(m.component_data_objects(pyo.Var)) <= 1)
    (gc.enable if was_enabled else gc.disable)()
    try:
        with pytest.raises(ChanceError, match="weight"):
            report(m)
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()
