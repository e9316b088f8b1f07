"""These families plan work: a job shop, and teams that are shared out each day.

All data is synthetic.
"""

import itertools
from functools import partial
from graphlib import TopologicalSorter

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse

from pyomo_chance import ChanceConstraint, RandomParam, RecourseVar

from .family import Family, Verdict, best_by_bisection, solve_plain

# The judges forgive a miss of this size.
_SLACK = 1e-4


class JobShop:
    """The order on each machine is fixed today, with a date that must hold in 90% of scenarios."""

    RISK = 0.1

    def __init__(self, seed, jobs=8, machines=5, count=500):
        rng = np.random.default_rng(seed)
        self.steps = list(np.ndindex(jobs, machines))
        route = np.array([rng.permutation(machines) for _ in range(jobs)])
        usual, spread = rng.uniform(2, 20, route.shape), rng.uniform(0.1, 0.4, route.shape)
        self.times = usual * rng.lognormal(0, spread, (count, *route.shape))
        self.rivals = [
            (a, b) for a, b in itertools.combinations(self.steps, 2) if route[a] == route[b]
        ]

    def _plan(self, m, variable, time):
        """It gives the rows that say that the date is met."""
        longest, last = self.times.sum(axis=(1, 2)).max(), self.times.shape[2] - 1
        m.leads = pyo.Var(range(len(self.rivals)), domain=pyo.Binary)
        m.date, m.begin = pyo.Var(bounds=(0, longest)), variable(self.steps, bounds=(0, longest))
        m.soon, m.order = pyo.Objective(expr=m.date), pyo.ConstraintList()
        end = {step: m.begin[step] + time[step] for step in self.steps}
        for job, place in self.steps:
            if place < last:
                m.order.add(end[job, place] <= m.begin[job, place + 1])
        for leads, (a, b) in zip(m.leads.values(), self.rivals, strict=True):
            m.order.add(end[a] <= m.begin[b] + longest * (1 - leads))
            m.order.add(end[b] <= m.begin[a] + longest * leads)
        return [end[step] <= m.date for step in self.steps if step[1] == last]

    def model(self):
        m = pyo.ConcreteModel()
        m.time = RandomParam(*map(range, self.times.shape[1:]), samples=self.times)
        rows = self._plan(m, RecourseVar, m.time)
        m.punctual = ChanceConstraint(expr=rows, probability=1 - self.RISK)
        return m

    def _makespans(self, m):
        waits_for = {(job, place): [(job, place - 1)] if place else [] for job, place in self.steps}
        for leads, (a, b) in zip(m.leads.values(), self.rivals, strict=True):
            first, second = (a, b) if round(leads.value) else (b, a)
            waits_for[second].append(first)
        end = {}
        for step in TopologicalSorter(waits_for).static_order():
            begin = np.max([end[other] for other in waits_for[step]] or [0.0], axis=0)
            end[step] = begin + self.times[:, step[0], step[1]]
        return np.max(list(end.values()), axis=0)

    def judge(self, m):
        return Verdict(m.date.value, np.mean(self._makespans(m) > m.date.value + _SLACK))

    def by_hand(self):
        """A planner orders the mean times, and reads the date off a simulation."""
        m = pyo.ConcreteModel()
        rows = self._plan(m, pyo.Var, self.times.mean(axis=0))
        m.punctual = pyo.Constraint(range(len(rows)), rule=lambda m, i: rows[i])
        if not solve_plain(m, seconds=20):
            return None
        m.date.value = np.quantile(self._makespans(m), 1 - self.RISK, method="inverted_cdf")
        return self.judge(m)


class Staffing:
    """Teams with four skills are hired to cover all work on 95% of days.

    Each day they are shared out as whole people or, with `has_pace`, in hours at a random pace.
    """

    RISK = 0.05

    def __init__(self, seed, teams=10, has_pace=False, count=1_000):
        rng, trades = np.random.default_rng(seed), 3 * teams // 2
        self.team = np.repeat(np.arange(teams), 4)
        self.trade = (3 * self.team // 2 + np.tile([0, 1, 3, 7], teams)) % trades
        self.wages, self.has_pace = rng.uniform(8, 12, teams), has_pace
        busy = rng.multivariate_normal(np.zeros(trades), 0.2 + 0.8 * np.eye(trades), count)
        self.work = np.round(rng.uniform(5, 20, trades) * np.exp(busy / 4))
        self.pace = np.ones((count, len(self.team)))
        if has_pace:
            self.pace = rng.uniform(0.7, 1.1, len(self.team)) * rng.gamma(50, 0.02, self.pace.shape)

    def _plan(self, m, variable, work, pace):
        """It gives the rows that say that the work is covered."""
        m.hired = pyo.Var(range(len(self.wages)), domain=pyo.Integers, bounds=(0, 100))
        domain = pyo.Reals if self.has_pace else pyo.Integers
        m.given = variable(range(len(self.team)), domain=domain, bounds=(0, 100))
        m.wages = pyo.Objective(expr=self.wages @ list(m.hired.values()))
        m.within = pyo.ConstraintList()
        for team, hired in m.hired.items():
            m.within.add(sum(m.given[j] for j in m.given if self.team[j] == team) <= hired)
        return [
            sum(pace[j] * m.given[j] for j in m.given if self.trade[j] == trade) >= work[trade]
            for trade in range(self.work.shape[1])
        ]

    def model(self):
        m = pyo.ConcreteModel()
        m.work = RandomParam(range(self.work.shape[1]), samples=self.work)
        if self.has_pace:
            m.pace = RandomParam(range(len(self.team)), samples=self.pace)
        rows = self._plan(m, RecourseVar, m.work, m.pace if self.has_pace else self.pace[0])
        m.covered = ChanceConstraint(expr=rows, probability=1 - self.RISK)
        return m

    def judge(self, m):
        """Sharing out whole people is a flow problem, so its linear program is exact."""
        (count, trades), hired = self.work.shape, np.round([v.value for v in m.hired.values()])
        days = sparse.identity(count)
        used = sparse.kron(days, np.eye(len(hired))[:, self.team])
        done = sparse.kron(days, np.eye(trades)[:, self.trade]) @ sparse.diags(self.pace.ravel())
        matrix = sparse.bmat([[None, used], [-sparse.identity(self.work.size), -done]])
        cost = 1.0 * (np.arange(matrix.shape[1]) < self.work.size)
        found = optimize.linprog(cost, matrix, np.append(np.tile(hired, count), -self.work))
        undone = found.x[: self.work.size].reshape(count, trades).sum(axis=1)
        return Verdict(self.wages @ hired, np.mean(undone > _SLACK))

    def by_hand(self):
        """A planner hires for one busy day, and bisects on how busy it is."""

        def attempt(factor):
            m, work = pyo.ConcreteModel(), self.work.mean(axis=0) + factor * self.work.std(axis=0)
            rows = self._plan(m, pyo.Var, work, self.pace.mean(axis=0))
            m.covered = pyo.Constraint(range(len(rows)), rule=lambda m, i: rows[i])
            return self.judge(m) if solve_plain(m, seconds=3) else None

        return best_by_bisection(attempt, self.RISK, 0, 4, steps=8)


def _family(kind, seed, **sizes):
    own = kind(seed, **sizes)
    return Family(own.model, own.by_hand, own.judge, own.RISK)


FAMILIES = {
    "job-shop": partial(_family, JobShop),
    "staffing-integer": partial(_family, Staffing),
    "staffing-integer-20": partial(_family, Staffing, teams=20),
    "staffing-pace": partial(_family, Staffing, has_pace=True),
}
