"""A term is what a constraint's random parameters bring into the objective and ordinary rows.

A term has these members:

    write(...)     adds its Pyomo components, and returns its cost.
    add_to(...)    writes it into the extensive form.
    cost(...)      is its true cost at a point.
    miss(...)      says by how much its ordinary rows miss at a point.
    noise(part)    says how far its cost may be off, if the solver estimates it from draws.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import CVaR, Expectation, RandomParam

from .parts import CONSTANT

# The solver draws at least 200 scenarios, and this is many standard errors of a term's mean.
ESTIMATION_ERROR = 0.5


@dataclass(frozen=True)
class MeanCost:
    """``Expectation(price * constant * x[0]) / 10``, where `constant` is that of the first row."""

    # This is a column beside the table, or an independent distribution.
    price: object
    # With a cap, ``Expectation(constant * x[0]) <= cap`` is an ordinary constraint.
    cap: float | None

    SCALE = 0.1

    def write(self, block, x, coefficients, as_table):
        if isinstance(self.price, np.ndarray):
            block.price = RandomParam(samples=as_table(self.price))
        else:
            block.price = RandomParam(distribution=self.price)
        constant = coefficients[0][CONSTANT]
        if self.cap is not None:
            block.capped = pyo.Constraint(expr=Expectation(constant * x[0]) <= self.cap)
        return Expectation(self.SCALE * block.price * constant * x[0])

    def _mean(self, part, factors=1.0):
        stated = part.distributions.get((0, part.sources.shape[1] - 1))
        constants = part.table[:, 0, CONSTANT] + (stated.mean() if stated else 0.0)
        return part.shares @ (factors * constants)

    def cost(self, part, x):
        prices = self.price if isinstance(self.price, np.ndarray) else self.price.mean()
        return self.SCALE * self._mean(part, prices) * x[0]

    def miss(self, part, x):
        return 0.0 if self.cap is None else self._mean(part) * x[0] - self.cap

    def add_to(self, program, part, x):
        program.cost += self.cost(part, x)
        if self.cap is not None:
            program.at_most_zero(self._mean(part) * x[0] - self.cap * program.one)

    def noise(self, part):
        is_drawn = part.distributions or not isinstance(self.price, np.ndarray)
        return ESTIMATION_ERROR if is_drawn else 0.0


@dataclass(frozen=True)
class TailCost:
    """``CVaR(slope * x[0] + constant)`` on a weighted table of its own, as a cost and in a row."""

    # The columns are the slope and the constant.
    table: np.ndarray
    weights: np.ndarray
    share: float
    cap: float

    SCALE = 0.3

    def write(self, block, x, coefficients, as_table):
        block.loss = RandomParam([0, 1], samples=self.table, weights=self.weights)
        tail = CVaR(block.loss[0] * x[0] + block.loss[1], 1 - self.share)
        block.capped = pyo.Constraint(expr=tail <= self.cap)
        return self.SCALE * tail

    def _value(self, x):
        losses = self.table @ [x[0], 1.0]
        excess = np.maximum(losses - losses[:, None], 0) @ self.weights / self.weights.sum()
        return (losses + excess / self.share).min()

    def cost(self, part, x):
        return self.SCALE * self._value(x)

    def miss(self, part, x):
        return self._value(x) - self.cap

    def add_to(self, program, part, x):
        tail = threshold = program.variable(-np.inf)
        for (slope, constant), weight in zip(self.table, self.weights, strict=True):
            excess = program.variable()
            program.at_most_zero(slope * x[0] + constant * program.one - threshold - excess)
            tail = tail + weight / self.weights.sum() / self.share * excess
        program.cost += self.SCALE * tail
        program.at_most_zero(tail - self.cap * program.one)

    def noise(self, part):
        return 0.0
