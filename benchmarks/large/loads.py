"""In these families, many random loads or yields enter a joint constraint.

The planner moves each of them some standard deviations to its bad side. The data is synthetic.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam

from ..planning import correlated
from .family import SLACK, Family, Verdict, attempt_with, best_by_bisection, values_of


def _family(
    certain: Callable[[], Any],
    rows: Callable[[Any, Any], list[Any]],
    misses: Callable[[Any], np.ndarray],
    samples: np.ndarray,
    risk: float,
    bad_side: float = 1.0,
) -> Family:
    """`rows` takes the model and the random values. `misses` has a line for each scenario."""

    def model() -> Any:
        m = certain()
        m.random = RandomParam(range(samples.shape[1]), samples=samples)
        m.holds = ChanceConstraint(expr=rows(m, m.random), probability=1 - risk)
        return m

    def judge(m: Any) -> Verdict:
        return Verdict(pyo.value(m.cost), (misses(m).max(axis=1) > SLACK).mean())

    def cautious_rows(m: Any, factor: float) -> list[Any]:
        return rows(m, samples.mean(axis=0) + bad_side * factor * samples.std(axis=0))

    attempt = attempt_with(certain, cautious_rows, judge)
    return Family(model, partial(best_by_bisection, attempt, risk, 0, 4, 10), judge, risk)


def warehouses(seed: int, sites: int = 40, customers: int = 150, count: int = 2_000) -> Family:
    """Warehouses are opened, and each takes a fixed share of every customer's random demand."""
    rng, capacity = np.random.default_rng(seed), 300
    distance = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((customers, 2)), axis=2)
    usual, rent = rng.uniform(5, 30, customers), rng.uniform(100, 200, sites)
    demands = usual * np.exp(0.35 * correlated(rng, count, customers, 0.15))

    def certain() -> Any:
        m = pyo.ConcreteModel()
        m.open = pyo.Var(range(sites), domain=pyo.Binary)
        m.share = pyo.Var(range(sites), range(customers), bounds=(0, 1))
        m.served = pyo.Constraint(range(customers), rule=lambda m, j: sum(m.share[:, j]) == 1)
        freight = sum(distance[i, j] * usual[j] * m.share[i, j] for i, j in m.share)
        m.cost = pyo.Objective(expr=freight + sum(rent[i] * m.open[i] for i in m.open))
        return m

    def rows(m: Any, demand: Any) -> list[Any]:
        loads = (sum(demand[j] * m.share[i, j] for j in range(customers)) for i in m.open)
        return [load <= capacity * m.open[i] for i, load in enumerate(loads)]

    def misses(m: Any) -> np.ndarray:
        loads = demands @ values_of(m.share).reshape(sites, customers).T
        return loads - capacity * np.round(values_of(m.open))

    return _family(certain, rows, misses, demands, 0.1)


def bond_ladder(seed: int, bonds: int = 300, years: int = 30, count: int = 4_000) -> Family:
    """Cash and bonds, some of which default, must pay a pension fund's debts in every year."""
    rng = np.random.default_rng(seed)
    year = np.arange(1, years + 1)[:, None]
    maturity, coupon = rng.integers(1, years + 1, bonds), rng.uniform(2, 7, bonds)
    payments = coupon * (year <= maturity) + 100 * (year == maturity)
    default_rate = rng.uniform(0.002, 0.04, bonds)
    price = (payments / 1.04**year).sum(axis=0) * (1 - 2 * default_rate)
    economy = np.exp(0.5 * rng.standard_normal((count, 1)))
    recovered = np.where(rng.random((count, bonds)) < default_rate * economy, 0.4, 1.0)
    paid, owed = payments.cumsum(axis=0), rng.uniform(500, 1_500, years).cumsum()

    def certain() -> Any:
        m = pyo.ConcreteModel()
        m.cash, m.held = pyo.Var(bounds=(0, None)), pyo.Var(range(bonds), bounds=(0, None))
        m.cost = pyo.Objective(expr=m.cash + sum(price[b] * m.held[b] for b in m.held))
        return m

    def rows(m: Any, share: Any) -> list[Any]:
        incomes = (sum(own[b] * share[b] * m.held[b] for b in m.held) for own in paid)
        return [m.cash + income >= debt for income, debt in zip(incomes, owed, strict=True)]

    def misses(m: Any) -> np.ndarray:
        return owed - m.cash.value - (recovered * values_of(m.held)) @ paid.T

    return _family(certain, rows, misses, recovered, 0.05, bad_side=-1.0)


def projects(seed: int, offers: int = 300, resources: int = 10, count: int = 3_000) -> Family:
    """The most valuable projects are chosen whose random needs fit into all resources."""
    rng = np.random.default_rng(seed)
    usual = rng.uniform(10, 100, (resources, offers))
    needs = usual.ravel() * (1 + 0.2 * rng.standard_normal((count, resources * offers)))
    value, supply = usual.mean(axis=0) + rng.uniform(0, 20, offers), usual.sum(axis=1) / 4

    def certain() -> Any:
        m = pyo.ConcreteModel()
        m.chosen = pyo.Var(range(offers), domain=pyo.Binary)
        m.cost = pyo.Objective(expr=-sum(value[j] * m.chosen[j] for j in m.chosen))
        return m

    def rows(m: Any, need: Any) -> list[Any]:
        return [
            sum(need[r * offers + j] * m.chosen[j] for j in m.chosen) <= supply[r]
            for r in range(resources)
        ]

    def misses(m: Any) -> np.ndarray:
        return needs.reshape(count, resources, offers) @ np.round(values_of(m.chosen)) - supply

    return _family(certain, rows, misses, needs, 0.05)


def assignment(seed: int, jobs: int = 80, machines: int = 10, count: int = 2_000) -> Family:
    """Jobs of random length go to the cheapest machines, none of which may run late."""
    rng = np.random.default_rng(seed)
    usual, volatility = rng.uniform(5, 25, jobs), rng.uniform(0.05, 0.4, jobs)
    lengths = usual * np.exp(volatility * correlated(rng, count, jobs, 0.1))
    fee, shift = rng.uniform(10, 50, (jobs, machines)), 1.5 * usual.sum() / machines

    def certain() -> Any:
        m = pyo.ConcreteModel()
        m.runs = pyo.Var(range(jobs), range(machines), domain=pyo.Binary)
        m.once = pyo.Constraint(range(jobs), rule=lambda m, j: sum(m.runs[j, :]) == 1)
        m.cost = pyo.Objective(expr=sum(fee[key] * m.runs[key] for key in m.runs))
        return m

    def rows(m: Any, length: Any) -> list[Any]:
        loads = (sum(length[j] * m.runs[j, k] for j in range(jobs)) for k in range(machines))
        return [load <= shift for load in loads]

    def misses(m: Any) -> np.ndarray:
        return lengths @ np.round(values_of(m.runs)).reshape(jobs, machines) - shift

    return _family(certain, rows, misses, lengths, 0.1)


def tour(seed: int, places: int = 25, count: int = 2_000) -> Family:
    """A round trip from place 0 collects the most prizes, and seldom takes longer than a day."""
    rng = np.random.default_rng(seed)
    position, prize = rng.random((places, 2)), rng.uniform(5, 20, places)
    roads = [(a, b) for a in range(places) for b in range(places) if a != b]
    usual = np.array([np.linalg.norm(position[a] - position[b]) for a, b in roads])
    volatility, day = rng.uniform(0.1, 0.6, len(roads)), 3.0
    times = usual * np.exp(volatility * correlated(rng, count, len(roads), 0.1))

    def certain() -> Any:
        m = pyo.ConcreteModel()
        m.takes = pyo.Var(roads, domain=pyo.Binary)
        m.order = pyo.Var(range(places), bounds=(0, places))
        leaves = [sum(m.takes[a, :]) for a in range(places)]
        m.once = pyo.Constraint(range(places), rule=lambda m, a: leaves[a] <= 1)
        m.goes_on = pyo.Constraint(range(places), rule=lambda m, a: sum(m.takes[:, a]) == leaves[a])
        m.no_subtour = pyo.Constraint(
            [(a, b) for a, b in roads if b != 0],
            rule=lambda m, a, b: m.order[b] >= m.order[a] + 1 - (places + 1) * (1 - m.takes[a, b]),
        )
        m.cost = pyo.Objective(expr=-sum(prize[a] * leaves[a] for a in range(1, places)))
        return m

    def rows(m: Any, time: Any) -> list[Any]:
        return [sum(time[r] * m.takes[road] for r, road in enumerate(roads)) <= day]

    def misses(m: Any) -> np.ndarray:
        return times @ np.round(values_of(m.takes))[:, None] - day

    return _family(certain, rows, misses, times, 0.1)


FAMILIES = {
    "warehouses": warehouses,
    "bond-ladder": bond_ladder,
    "projects": projects,
    "assignment": assignment,
    "tour": tour,
}
