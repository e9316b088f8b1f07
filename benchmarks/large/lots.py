"""Lots are sized before the demand is known, and what is not in stock is lost. Synthetic data."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar

from .family import Family, Verdict, best_by_bisection, solve_plain

RISK = 0.1
SETUP_COST = 150.0
# A lost sale costs as much as keeping a unit in stock for so many periods.
LOSS_COST = 6.0
LARGEST_LOT = 300.0
# For each product, the plant can make so much in a period and may lose so much in all periods.
CAPACITY, MOST_LOST = 90.0, 8.0


class Lots:
    def __init__(self, seed: int, products: int = 5, periods: int = 12, count: int = 1_000) -> None:
        rng, self.products, self.periods = np.random.default_rng(seed), products, periods
        usual = rng.uniform(20, 60, (products, periods))
        self.demand = usual * rng.lognormal(0, 0.25, (count, products, periods))

    def _first_stage(self) -> Any:
        m = pyo.ConcreteModel()
        m.products, m.periods = (pyo.RangeSet(0, n - 1) for n in (self.products, self.periods))
        m.lot = pyo.Var(m.products, m.periods, domain=pyo.NonNegativeReals)
        m.set_up = pyo.Var(m.products, m.periods, domain=pyo.Binary)
        m.needs_setup = pyo.Constraint(
            m.products, m.periods, rule=lambda m, p, t: m.lot[p, t] <= LARGEST_LOT * m.set_up[p, t]
        )
        m.capacity = pyo.Constraint(
            m.periods, rule=lambda m, t: sum(m.lot[:, t]) <= CAPACITY * self.products
        )
        m.setups = pyo.Expression(expr=SETUP_COST * sum(m.set_up.values()))
        return m

    def model(self) -> Any:
        m = self._first_stage()
        m.demand = RandomParam(m.products, m.periods, samples=self.demand)
        m.stock = RecourseVar(m.products, m.periods, domain=pyo.NonNegativeReals)
        m.lost = RecourseVar(m.products, m.periods, domain=pyo.NonNegativeReals)

        @m.Constraint(m.products, m.periods)
        def balance(m: Any, p: int, t: int) -> Any:
            before = m.stock[p, t - 1] if t else 0
            return m.stock[p, t] == before + m.lot[p, t] - m.demand[p, t] + m.lost[p, t]

        lost = sum(m.lost.values())
        m.service = ChanceConstraint(expr=lost <= MOST_LOST * self.products, probability=1 - RISK)
        running = sum(m.stock.values()) + LOSS_COST * lost
        m.cost = pyo.Objective(expr=m.setups + Expectation(running))
        return m

    def judge(self, m: Any) -> Verdict:
        lots = np.array([member.value for member in m.lot.values()]).reshape(self.products, -1)
        stock, held, lost = np.zeros(self.demand.shape[:2]), 0.0, 0.0
        for t in range(self.periods):
            left = stock + lots[:, t] - self.demand[:, :, t]
            stock = np.maximum(left, 0)
            held, lost = held + stock.sum(axis=1), lost + (stock - left).sum(axis=1)
        cost = pyo.value(m.setups) + np.mean(held + LOSS_COST * lost)
        return Verdict(float(cost), float(np.mean(lost > MOST_LOST * self.products + 1e-4)))

    def by_hand(self) -> Verdict | None:
        """The textbook's safety stock: cover the demand so far, and some deviations of it."""
        m, so_far = self._first_stage(), self.demand.cumsum(axis=2)
        mean, spread = so_far.mean(axis=0), so_far.std(axis=0)
        m.factor = pyo.Param(initialize=0.0, mutable=True)
        made = {(p, t): sum(m.lot[p, earlier] for earlier in range(t + 1)) for p, t in m.lot}
        m.covered = pyo.Constraint(
            list(made), rule=lambda m, p, t: made[p, t] >= mean[p, t] + spread[p, t] * m.factor
        )
        m.cost = pyo.Objective(expr=m.setups + sum(made.values()))

        def attempt(factor: float) -> Verdict | None:
            m.factor = factor
            return self.judge(m) if solve_plain(m, 10) else None

        return best_by_bisection(attempt, RISK, 0.0, 3.0, steps=6)


def lots(seed: int, **sizes: int) -> Family:
    plan = Lots(seed, **sizes)
    return Family(plan.model, plan.by_hand, plan.judge, RISK)


FAMILIES = {"lost-sales": lots}
