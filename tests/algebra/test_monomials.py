"""The rules of curvature are held to numerical curvature, on formulas that are drawn at random."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import RandomParam
from pyomo_chance.algebra.curvature import is_concave, is_convex
from pyomo_chance.algebra.formula import Node, Points, evaluate, linearize
from pyomo_chance.algebra.intervals import Box
from pyomo_chance.compiler.forms import FeatureList
from pyomo_chance.compiler.reader import Reader

RANGES = [(0.2, 3.0), (0.0, 2.0), (1.0, 5.0), (-3.0, -0.5), (-1.0, 2.0)]
POWERS = [-3, -2, -1, -0.5, 0.5, 1.5, 2, 3]


class Compiled:
    """A formula of two variables and one random parameter, with the range of each."""

    def __init__(self, formula, ranges):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=lambda m, i: ranges[i])
        m.r = RandomParam(samples=list(ranges[2]))
        self.registry = FeatureList()
        reader = Reader(self.registry, None)
        reader.column(m.x[0]), reader.column(m.x[1]), reader.read(m.r, "r")
        self.node = reader.read(formula(pyo, m.x[0], m.x[1], m.r), "The formula").node()
        self.features = np.empty((9, len(self.registry.definitions)))
        self.features[:, 0] = np.linspace(*ranges[2], 9)
        for column, definition in enumerate(self.registry.definitions[1:], 1):
            self.features[:, column] = evaluate(definition, np.empty(0), self.features)
        self.box = Box(*np.transpose(ranges[:2])).around(self.features)

    def __call__(self, x):
        return np.broadcast_to(evaluate(self.node, x, self.features), 9)

    @property
    def shape(self):
        return is_convex(self.node, self.box), is_concave(self.node, self.box)


def drawn(rng, depth):
    if depth == 0:
        leaf = rng.integers(5)
        return lambda lib, x, y, r: (x, x, y, r * x, x + y)[leaf]
    one, two = drawn(rng, depth - 1), drawn(rng, rng.integers(depth))
    power = POWERS[rng.integers(len(POWERS))]
    formulas = [
        lambda lib, *at: one(lib, *at) * two(lib, *at),
        lambda lib, *at: one(lib, *at) / two(lib, *at),
        lambda lib, *at: 1 / one(lib, *at),
        lambda lib, *at: one(lib, *at) ** power,
        lambda lib, *at: one(lib, *at) ** power,
        lambda lib, *at: at[2] * one(lib, *at),
        lambda lib, *at: -2 * one(lib, *at),
        lambda lib, *at: one(lib, *at) + two(lib, *at),
        lambda lib, *at: lib.sqrt(one(lib, *at)),
        lambda lib, *at: lib.log(one(lib, *at)),
        lambda lib, *at: lib.exp(one(lib, *at) / 4),
    ]
    return formulas[rng.integers(len(formulas))]


def test_proved_shapes_have_their_values_and_lie_beyond_their_tangents():
    rng, proved = np.random.default_rng(0), 0
    for trial in range(500):
        formula, ranges = drawn(rng, 2 + trial % 2), [RANGES[i] for i in rng.integers(5, size=3)]
        compiled = Compiled(formula, ranges)
        points = rng.uniform(compiled.box.lower, compiled.box.upper, (12, 2))
        values = np.array([compiled(x) for x in points])
        with np.errstate(all="ignore"):
            truth = formula(np, points[:, :1], points[:, 1:], compiled.features[:, 0]) + np.zeros(9)
            # NumPy makes 0 of 1 / log(0), which has no value. Masked arrays keep track of that.
            masked = map(np.ma.array, (points[:, :1], points[:, 1:], compiled.features[:, 0]))
            is_defined = ~np.ma.getmaskarray(formula(np.ma, *masked))
        is_usual = is_defined & (np.abs(truth) < 1e12)
        assert values[is_usual] == pytest.approx(truth[is_usual], rel=1e-8, abs=1e-9), trial
        assert not (np.isnan(truth) & np.isfinite(values))[:, compiled.features[:, 0] != 0].any()
        for sign in (sign for sign, holds in zip((1, -1), compiled.shape, strict=True) if holds):
            proved += 1
            for s in (0, 8):
                inside, own = points[is_usual[:, s]], sign * values[is_usual[:, s], s]
                middles = [sign * compiled(x)[s] for x in (inside[1:] + inside[:-1]) / 2]
                slack = 1e-8 * (1 + np.abs(own).max(initial=0))
                assert (middles <= (own[1:] + own[:-1]) / 2 + slack).all(), trial
                row = Node("mean", (compiled.node,), Points(compiled.features[[s]], np.ones(1)))
                for x in (compiled.box.lower, *inside[:2]):
                    value, gradient = linearize(row, x, steepest=10.0)
                    with np.errstate(invalid="ignore"):
                        tangent = sign * (value + (inside - x) @ gradient)
                    assert not (tangent > own + slack + 1e-8 * abs(value)).any(), trial
    assert proved > 150


CONVEX, CONCAVE, NEITHER = (True, False), (False, True), (False, False)


@pytest.mark.parametrize(
    "formula, shape",
    [
        (lambda lib, x, y, r: 1 / x**2, CONVEX),
        (lambda lib, x, y, r: 1 / y**2, CONVEX),
        (lambda lib, x, y, r: 1 / y, CONCAVE),
        (lambda lib, x, y, r: r / (r**2 * x * x), CONVEX),
        (lambda lib, x, y, r: x * x * x, CONVEX),
        (lambda lib, x, y, r: x * lib.sqrt(x), CONVEX),
        (lambda lib, x, y, r: x / lib.sqrt(r * x), CONCAVE),
        (lambda lib, x, y, r: 1 / (x + r) ** 2, CONVEX),
        (lambda lib, x, y, r: -r / (x * y**2), CONCAVE),
        (lambda lib, x, y, r: 1 / lib.exp(x + y), CONVEX),
        (lambda lib, x, y, r: lib.exp(y) / x, CONVEX),
        (lambda lib, x, y, r: lib.log(r * x * y**2), CONCAVE),
        (lambda lib, x, y, r: lib.log(1 / x), CONVEX),
        (lambda lib, x, y, r: 2 ** (x**2), CONVEX),
        (lambda lib, x, y, r: (r - 2) / x**2, NEITHER),
        (lambda lib, x, y, r: 1 / (x + y) ** 2, NEITHER),
        (lambda lib, x, y, r: 1 / (1 + x**2), NEITHER),
    ],
)
def test_known_shapes(formula, shape):
    assert Compiled(formula, [(0.5, 4), (-3, -1), (1, 3)]).shape == shape
