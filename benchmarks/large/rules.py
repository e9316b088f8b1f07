"""The production plan of Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004), on synthetic demand.

Three factories follow affine rules over 24 periods. The planner makes the rules robust on a box
of demands, and bisects on the size of the box.
"""

from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, DecisionRule, Expectation, RandomParam, RecourseVar

from .family import Family, Verdict, best_by_bisection, solve_plain

PERIODS = range(24)
FACTORIES = range(3)
RISK = 0.05
# A plan that is fitted to the sample may exceed the risk a little on fresh demands.
FRESH_RISK = 0.07
SEASON = 1 + np.sin(np.arange(24) * np.pi / 12) / 2
USUAL = 1000 * SEASON
SPREAD = 0.2
PRICE = np.array([1, 1.5, 2])[:, None] * SEASON
CAPACITY = 567
TOTAL_CAPACITY = 13_600
LEAST_STOCK = 500
MOST_STOCK = 2_000


def draw(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.uniform((1 - SPREAD) * USUAL, (1 + SPREAD) * USUAL, (count, len(PERIODS)))


def model(demand: np.ndarray, confidence: float | None = None) -> Any:
    m = pyo.ConcreteModel()
    m.demand = RandomParam(PERIODS, samples=demand)
    m.made = DecisionRule(FACTORIES, PERIODS, sees=lambda m, f, t: [m.demand[u] for u in range(t)])
    m.stock = RecourseVar(PERIODS)

    @m.Constraint(PERIODS)
    def flow(m: Any, t: int) -> Any:
        before = m.stock[t - 1] if t else LEAST_STOCK
        return m.stock[t] == before + sum(m.made[:, t]) - m.demand[t]

    rows = [pyo.inequality(0, made, CAPACITY) for made in m.made.values()]
    rows += [sum(m.made[f, :]) <= TOTAL_CAPACITY for f in FACTORIES]
    rows += [pyo.inequality(LEAST_STOCK, stock, MOST_STOCK) for stock in m.stock.values()]
    m.limits = ChanceConstraint(expr=rows, probability=1 - RISK, confidence=confidence)
    m.cost = pyo.Objective(expr=Expectation(sum(PRICE[key] * m.made[key] for key in m.made)))
    return m


def verdict(made: np.ndarray, demand: np.ndarray) -> Verdict:
    """`made` has an axis for the scenarios, the factories and the periods."""
    stock = LEAST_STOCK + np.cumsum(made.sum(axis=1) - demand, axis=1)
    excesses = [-made, made - CAPACITY, made.sum(axis=2) - TOTAL_CAPACITY]
    excesses += [LEAST_STOCK - stock, stock - MOST_STOCK]
    worst = np.max([excess.reshape(len(made), -1).max(axis=1) for excess in excesses], axis=0)
    return Verdict(float((PRICE * made.mean(axis=0)).sum()), float((worst > 1e-5).mean()))


def robust_model() -> Any:
    """A line is a level and a slope for each demand's departure from the usual."""
    m = pyo.ConcreteModel()
    m.box = pyo.Param(mutable=True, initialize=1.0)
    m.level, m.slope = pyo.Var(FACTORIES, PERIODS), pyo.Var(FACTORIES, PERIODS, PERIODS)
    m.sizes, m.rows = pyo.VarList(), pyo.ConstraintList()

    def keep_within(members: list, low: float, high: float, demands: int = 0) -> None:
        """The sum of these members, less so many first demands, stays between the limits."""
        level, reach = sum(m.level[key] for key in members) - USUAL[:demands].sum(), 0
        for u in range(max(members[-1][1], demands)):
            slope = sum(m.slope[f, t, u] for f, t in members if u < t) - int(u < demands)
            size = m.sizes.add()
            m.rows.add(size >= slope)
            m.rows.add(size >= -slope)
            reach += SPREAD * USUAL[u] * m.box * size
        m.rows.add(level - reach >= low)
        m.rows.add(level + reach <= high)

    for key in m.level:
        keep_within([key], 0, CAPACITY)
    for f in FACTORIES:
        keep_within([(f, t) for t in PERIODS], 0, TOTAL_CAPACITY)
    for last in PERIODS:
        so_far = [(f, t) for t in range(last + 1) for f in FACTORIES]
        keep_within(so_far, 0, MOST_STOCK - LEAST_STOCK, last + 1)
    m.cost = pyo.Objective(expr=sum(PRICE[key] * m.level[key] for key in m.level))
    return m


def inventory(seed: int, confidence: float | None = None) -> Family:
    rng, solved = np.random.default_rng(seed), {}
    demand, fresh = draw(rng, 10_000), draw(rng, 50_000)

    def by_hand() -> Verdict | None:
        m = robust_model()

        def followed(lines: np.ndarray, level: np.ndarray, slope: np.ndarray) -> Verdict:
            return verdict(level + np.tensordot(lines - USUAL, slope, (1, 2)), lines)

        def attempt(box: float) -> Verdict | None:
            m.box = box
            if not solve_plain(m, 60):
                return None
            level, slope = ([v.value or 0 for v in own.values()] for own in (m.level, m.slope))
            rule = np.reshape(level, PRICE.shape), np.reshape(slope, (*PRICE.shape, -1))
            solved[found := followed(demand, *rule)] = rule
            return found

        best = best_by_bisection(attempt, RISK, 0, 1, 10)
        return best and followed(fresh, *solved[best])

    def judge(m: Any, found: Any) -> Verdict:
        made = found.recourse(m.made, samples={m.demand: fresh}).to_numpy()
        return verdict(made.reshape(len(fresh), *PRICE.shape), fresh)

    return Family(partial(model, demand, confidence), by_hand, judge, FRESH_RISK, reads_report=True)


FAMILIES = {"inventory": inventory, "certified inventory": partial(inventory, confidence=0.95)}
