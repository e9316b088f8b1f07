"""Tasks are shortened at a price, so that a project ends on time. The data is synthetic."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam, RecourseVar

from .family import Family, Verdict, best_by_bisection, solve_plain

RISK = 0.1
# No task can be shortened by more than this share.
MOST_SAVING = 0.4
# A task waits for two of the so many tasks before it.
WINDOW = 20


class Project:
    def __init__(self, seed: int, tasks: int = 120, count: int = 2_000) -> None:
        rng, self.tasks = np.random.default_rng(seed), range(tasks)
        self.links = [
            (int(early), late)
            for late in self.tasks[8:]
            for early in rng.permutation(self.tasks[:late][-WINDOW:])[:2]
        ]
        usual, spread = rng.uniform(3, 20, tasks), rng.uniform(0.1, 0.4, tasks)
        noise = 0.3 * rng.normal(size=(count, 1)) + 0.95 * rng.normal(size=(count, tasks))
        self.days, self.price = usual * np.exp(spread * noise), usual * rng.uniform(1, 5, tasks)
        self.deadline = 0.9 * float(np.median(self.lengths(np.zeros(tasks))))

    def lengths(self, saving: np.ndarray) -> np.ndarray:
        """The longest path in each scenario. The links are in the order of their later task."""
        days, starts = self.days * (1 - saving), np.zeros(self.days.shape)
        for early, late in self.links:
            starts[:, late] = np.maximum(starts[:, late], starts[:, early] + days[:, early])
        return (starts + days).max(axis=1)

    def _write(self, m: Any, start_type: Any, days: Any) -> list[Any]:
        """Put all on the model but the rows of the deadline, which are returned."""
        m.saving = pyo.Var(self.tasks, bounds=(0, MOST_SAVING))
        m.start = start_type(self.tasks, domain=pyo.NonNegativeReals)
        m.cost = pyo.Objective(expr=self.price @ list(m.saving.values()))
        end = {j: m.start[j] + days[j] * (1 - m.saving[j]) for j in self.tasks}
        m.waits = pyo.Constraint(
            self.links, rule=lambda m, early, late: end[early] <= m.start[late]
        )
        awaited = {early for early, _ in self.links}
        return [end[j] <= self.deadline for j in self.tasks if j not in awaited]

    def model(self) -> Any:
        m = pyo.ConcreteModel()
        m.days = RandomParam(self.tasks, samples=self.days)
        m.punctual = ChanceConstraint(
            expr=self._write(m, RecourseVar, m.days), probability=1 - RISK
        )
        return m

    def judge(self, m: Any) -> Verdict:
        saving = np.array([member.value for member in m.saving.values()])
        is_late = self.lengths(saving) > self.deadline + 1e-4
        return Verdict(float(self.price @ saving), float(is_late.mean()))

    def by_hand(self) -> Verdict | None:
        """Plan each task for its mean and some standard deviations."""
        m, mean, spread = pyo.ConcreteModel(), self.days.mean(axis=0), self.days.std(axis=0)
        m.factor = pyo.Param(initialize=0.0, mutable=True)
        rows = self._write(m, pyo.Var, [mean[j] + spread[j] * m.factor for j in self.tasks])
        m.punctual = pyo.Constraint(range(len(rows)), rule=lambda m, i: rows[i])

        def attempt(factor: float) -> Verdict | None:
            m.factor = factor
            return self.judge(m) if solve_plain(m, 20) else None

        return best_by_bisection(attempt, RISK, 0.0, 3.0, steps=10)


def project(seed: int, **sizes: int) -> Family:
    plan = Project(seed, **sizes)
    return Family(plan.model, plan.by_hand, plan.judge, RISK)


FAMILIES = {"project": project}
