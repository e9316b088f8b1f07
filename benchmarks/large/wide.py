"""These families have hundreds of variables with random coefficients.

The grids come from PGLib-OPF (CC BY 4.0). All other data, and all randomness, is synthetic.
"""

from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Expectation, RandomParam

from ..planning import _table, correlated
from .family import Family, Verdict, best_by_bisection

# The judges forgive a miss of this size.
SLACK = 1e-5


def _array(variable: Any) -> np.ndarray:
    return np.array([member.value or 0.0 for member in variable.values()])


def _weighted(weights: np.ndarray, terms: Any) -> Any:
    return pyo.quicksum(w * terms[i] for i, w in enumerate(weights.tolist()) if w)


class _Wide:
    """A subclass has `model`, `judge`, and `with_margins`, whose model has a mutable `factor`."""

    risk: float
    factors: tuple[float, float]
    halvings = 10
    rolls: tuple[Any, ...] = ()

    def by_hand(self) -> Verdict | None:
        m, solver, verdicts = self.with_margins(), pyo.SolverFactory("highs"), []

        def attempt(factor: float) -> Verdict | None:
            m.factor = factor
            results = solver.solve(m, load_solutions=False, timelimit=20)
            if not len(results.solution):
                return None
            m.solutions.load_from(results)
            return self.judge(m)

        for roll in (lambda m: None, *self.rolls):
            roll(m)
            verdicts.append(best_by_bisection(attempt, self.risk, *self.factors, self.halvings))
        if None in verdicts:
            return None
        return Verdict(np.mean([v.objective for v in verdicts]), max(v.risk for v in verdicts))

    @classmethod
    def family(cls, seed: int, **sizes: Any) -> Family:
        own = cls(np.random.default_rng(seed), **sizes)
        return Family(own.model, own.by_hand, own.judge, own.risk, own.rolls)


def _with_a_factor(m: Any) -> Any:
    m.factor, m.margins = pyo.Param(initialize=0.0, mutable=True), pyo.ConstraintList()
    return m


class Dispatch(_Wide):
    """Units share out the error of twenty wind farms, and all lines must stay within limits."""

    risk, factors, halvings = 0.05, (0.0, 6.0), 8

    def __init__(self, rng: np.random.Generator, case: str, count: int = 5_000) -> None:
        buses, units, costs, lines = (_table(case, t) for t in ("bus", "gen", "gencost", "branch"))
        runs, lines = (units[:, 7] > 0) & (units[:, 8] > 0), lines[lines[:, 10] > 0]
        order = np.argsort(buses[:, 0])
        ends, at = (order[np.searchsorted(buses[order, 0], n)] for n in (lines[:, :2], units[:, 0]))
        self.capacity, self.price, self.limit = units[runs, 8], costs[runs, 5], lines[:, 5]
        incidence = np.zeros((len(lines), len(buses)))
        np.put_along_axis(incidence, ends, np.array([1.0, -1.0]), axis=1)
        strength = np.minimum(self.limit, 1_000) @ np.abs(incidence)
        farms, forecast = np.argsort(-strength, kind="stable")[:20], buses[:, 2].sum() / 200
        load = buses[:, 2].copy()
        load[farms] -= forecast
        # The first farm's bus is the reference, which takes up any imbalance.
        incidence[:, farms[0]] = 0.0
        admittance = incidence / lines[:, 3:4]
        laplacian = incidence.T @ admittance
        laplacian[farms[0], farms[0]] = 1.0
        flows = np.linalg.solve(laplacian, admittance.T).T
        self.load, self.base_flow = load.sum(), -flows @ load
        flows[np.abs(flows) < 1e-4] = 0.0
        self.of_unit, self.of_farm = flows[:, at[runs]], flows[:, farms]
        # Student's t with 8 degrees of freedom.
        errors = correlated(rng, count, 20, 0.3) / np.sqrt(rng.chisquare(8, (count, 1)) / 8)
        self.errors = 0.15 * forecast * errors

    def _certain(self) -> Any:
        m, units = pyo.ConcreteModel(), range(len(self.price))
        m.power = pyo.Var(units, bounds=lambda m, u: (0, self.capacity[u]))
        m.share = pyo.Var(units, bounds=(0, 1))
        m.balance = pyo.Constraint(expr=sum(m.power[:]) == self.load)
        m.shared_out = pyo.Constraint(expr=sum(m.share[:]) == 1)
        m.cost = pyo.Objective(expr=_weighted(self.price, m.power))
        return m

    def model(self) -> Any:
        m = self._certain()
        m.error = RandomParam(range(20), samples=self.errors)
        surplus = sum(m.error.values())
        rows = [
            pyo.inequality(0, m.power[u] - m.share[u] * surplus, most)
            for u, most in enumerate(self.capacity)
        ]
        for i in np.flatnonzero(self.of_unit.any(axis=1) | self.of_farm.any(axis=1)):
            planned = self.base_flow[i] + _weighted(self.of_unit[i], m.power)
            swing = _weighted(self.of_farm[i], m.error)
            swing -= surplus * _weighted(self.of_unit[i], m.share)
            rows.append(pyo.inequality(-self.limit[i], planned + swing, self.limit[i]))
        m.secure = ChanceConstraint(expr=rows, probability=1 - self.risk)
        return m

    def with_margins(self) -> Any:
        """Shares go by capacity."""
        m, shares = _with_a_factor(self._certain()), self.capacity / self.capacity.sum()
        for u, share in enumerate(shares):
            m.share[u].fix(share)
            reserve = m.factor * share * self.errors.sum(axis=1).std()
            m.margins.add(pyo.inequality(reserve, m.power[u], self.capacity[u] - reserve))
        exposure = self.of_farm - (self.of_unit @ shares)[:, None]
        deviations = np.sqrt(((exposure @ np.cov(self.errors.T)) * exposure).sum(axis=1))
        for i in np.flatnonzero(self.of_unit.any(axis=1)):
            room, rest = self.limit[i] - m.factor * deviations[i], self.base_flow[i]
            flow = _weighted(self.of_unit[i], m.power)
            m.margins.add(pyo.inequality(-room - rest, flow, room - rest))
        return m

    def judge(self, m: Any) -> Verdict:
        power = _array(m.power) - self.errors.sum(axis=1, keepdims=True) * _array(m.share)
        flows = self.base_flow + power @ self.of_unit.T + self.errors @ self.of_farm.T
        fails = (np.abs(flows) > self.limit + SLACK).any(axis=1)
        fails |= ((power < -SLACK) | (power > self.capacity + SLACK)).any(axis=1)
        return Verdict(self.price @ _array(m.power), fails.mean())


class Blending(_Wide):
    """Ten feeds compete for the ingredients, and each must reach twenty nutrient levels."""

    risk, factors = 0.05, (0.0, 3.0)

    def __init__(self, rng: np.random.Generator, size: int = 60, count: int = 5_000) -> None:
        usual, variation = rng.gamma(1.5, 1, (20, size)), rng.uniform(0.05, 0.25, (20, size))
        self.contents = usual * np.exp(variation * rng.standard_normal((count, 20, size)))
        self.price = usual.mean(axis=0) ** 2 * rng.uniform(70, 130, size)
        self.needs = usual.mean(axis=1) * rng.uniform(0.7, 1, (10, 20))

    def _certain(self) -> Any:
        m = pyo.ConcreteModel()
        m.feeds, m.goods = pyo.RangeSet(0, 9), pyo.RangeSet(0, len(self.price) - 1)
        m.part = pyo.Var(m.feeds, m.goods, bounds=(0, 0.3))
        m.full = pyo.Constraint(m.feeds, rule=lambda m, f: sum(m.part[f, :]) == 1)
        m.stock = pyo.Constraint(m.goods, rule=lambda m, g: sum(m.part[:, g]) <= 1)
        m.cost = pyo.Objective(expr=sum(self.price[g] * m.part[f, g] for f, g in m.part))
        return m

    def _levels(self, m: Any, feed: int, content: Any) -> list[Any]:
        return [
            sum(content(n, g) * m.part[feed, g] for g in m.goods) >= need
            for n, need in enumerate(self.needs[feed])
        ]

    def model(self) -> Any:
        m = self._certain()
        m.content = RandomParam(range(20), m.goods, samples=self.contents)
        m.nourishes = ChanceConstraint(
            m.feeds,
            rule=lambda m, f: self._levels(m, f, lambda n, g: m.content[n, g]),
            probability=1 - self.risk,
        )
        return m

    def with_margins(self) -> Any:
        """Every content is marked down."""
        m = _with_a_factor(self._certain())
        mean, deviation = self.contents.mean(axis=0), self.contents.std(axis=0)
        for feed in m.feeds:
            for row in self._levels(m, feed, lambda n, g: mean[n, g] - m.factor * deviation[n, g]):
                m.margins.add(row)
        return m

    def judge(self, m: Any) -> Verdict:
        parts = _array(m.part).reshape(10, -1)
        fails = (np.einsum("sng,fg->sfn", self.contents, parts) < self.needs - SLACK).any(axis=2)
        return Verdict((parts @ self.price).sum(), fails.mean(axis=0).max())


class Heating(_Wide):
    """A heater reacts linearly to the last `memory` disturbances of a room and its walls."""

    risk, factors = 0.1, (1.0, 5.0)
    DYNAMICS, LEAKS = np.array([[0.8, 0.15], [0.04, 0.95]]), np.array([0.05, 0.01])
    # The degrees that one unit of heat adds to the air.
    WARMING = 0.25

    def __init__(
        self,
        rng: np.random.Generator,
        memory: int = 48,
        solves: int = 1,
        square: float = 0.1,
        steps: int = 48,
    ) -> None:
        lags = np.subtract.outer(np.arange(steps), np.arange(steps))
        echoes = np.array([np.linalg.matrix_power(self.DYNAMICS, t)[0, 0] for t in range(steps)])
        self.response, self.square, self.steps = np.tril(echoes[np.abs(lags)]), square, range(steps)
        self.sees = (lags > 0) & (lags <= memory)
        mixing = np.linalg.cholesky(0.5 ** np.abs(lags))
        self.noise = 0.15 * rng.standard_normal((2_000, steps)) @ mixing.T
        angles = np.arange(steps + solves) * np.pi / 24
        self.outside, self.tariff = 4 - 4 * np.cos(angles), 1 + np.sin(angles - 1) / 2
        self.rolls = tuple(partial(self._move_on, now=now) for now in range(1, solves))

    def _forecast(self, m: Any, now: int, temperatures: np.ndarray) -> None:
        m.temperatures = temperatures
        for t in self.steps:
            temperatures = self.DYNAMICS @ temperatures + self.LEAKS * self.outside[now + t]
            m.unheated[t], m.price[t] = temperatures[0], self.tariff[now + t]

    def _move_on(self, m: Any, now: int) -> None:
        temperatures = self.DYNAMICS @ m.temperatures + self.LEAKS * self.outside[now - 1]
        temperatures[0] += self.WARMING * m.plan[0].value + self.noise[now, 0]
        self._forecast(m, now, temperatures)

    def _certain(self) -> Any:
        m = pyo.ConcreteModel()
        m.unheated = pyo.Param(self.steps, initialize=0.0, mutable=True)
        m.price = pyo.Param(self.steps, initialize=0.0, mutable=True)
        m.plan = pyo.Var(self.steps, bounds=(0, 10))
        m.gain = pyo.Var(list(map(tuple, np.argwhere(self.sees).tolist())), bounds=(-10, 10))
        self._forecast(m, 0, np.array([21.0, 18.0]))
        return m

    def _bill(self, m: Any, heat: Any) -> Any:
        bill = sum(m.price[t] * heat[t] for t in self.steps)
        return bill + self.square * sum(heat[t] ** 2 for t in self.steps) if self.square else bill

    def model(self) -> Any:
        m = self._certain()
        m.noise = RandomParam(self.steps, samples=self.noise)
        heat = [m.plan[t] for t in self.steps]
        for t, seen in m.gain:
            heat[t] = heat[t] + m.gain[t, seen] * m.noise[seen]
        rows = [pyo.inequality(0, amount, 10) for amount in heat[1:]]
        for t, line in enumerate(self.response):
            air = m.unheated[t] + _weighted(self.WARMING * line, heat) + _weighted(line, m.noise)
            rows.append(pyo.inequality(20, air, 24))
        m.comfort = ChanceConstraint(expr=rows, probability=1 - self.risk)
        m.cost = pyo.Objective(expr=Expectation(self._bill(m, heat)))
        return m

    def _simulate(self, m: Any) -> tuple[np.ndarray, np.ndarray]:
        gains = np.zeros(self.sees.shape)
        gains[self.sees] = _array(m.gain)
        heat = _array(m.plan) + self.noise @ gains.T
        return heat, _array(m.unheated) + (self.WARMING * heat + self.noise) @ self.response.T

    def with_margins(self) -> Any:
        """The heater cancels the last disturbance, and no other."""
        m = _with_a_factor(self._certain())
        for t, seen in m.gain:
            m.gain[t, seen].fix(-1 / self.WARMING if seen == t - 1 else 0.0)
        heat_spread, air_spread = (table.std(axis=0) for table in self._simulate(m))
        for t, line in enumerate(self.response):
            air, margin = m.unheated[t] + _weighted(self.WARMING * line, m.plan), air_spread[t]
            m.margins.add(pyo.inequality(20 + m.factor * margin, air, 24 - m.factor * margin))
            reserve = m.factor * heat_spread[t]
            m.margins.add(pyo.inequality(reserve, m.plan[t], 10 - reserve))
        m.cost = pyo.Objective(expr=self._bill(m, m.plan))
        return m

    def judge(self, m: Any) -> Verdict:
        heat, air = self._simulate(m)
        holds = (air >= 20 - SLACK) & (air <= 24 + SLACK) & (heat >= -SLACK) & (heat <= 10 + SLACK)
        bills = heat @ _array(m.price) + self.square * (heat**2).sum(axis=1)
        return Verdict(bills.mean(), (~holds.all(axis=1)).mean())


FAMILIES = {
    "ptdf-1354": partial(Dispatch.family, case="case1354_pegase"),
    "ptdf-2000": partial(Dispatch.family, case="case2000_goc"),
    "blending": Blending.family,
    "mpc": Heating.family,
    "mpc-rolling": partial(Heating.family, memory=2, solves=21),
    "mpc-rolling-linear": partial(Heating.family, memory=2, solves=21, square=0.0),
}
