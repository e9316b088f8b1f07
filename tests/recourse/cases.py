"""Small random two-stage models, and their extensive form as SciPy solves it."""

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar

# No row of a case can miss by more.
_BIG_M = 200.0


class TwoStage:
    """Row i of scenario s is T[s, i] x + W[s, i] y <= h[s, i], or an equality.

    `owner` gives each row's chance constraint, or -1 if it always holds.
    """

    def __init__(self, seed, general=False):
        rng = np.random.default_rng(seed)
        count, first, second = int(rng.integers(3, 9)), int(rng.integers(1, 4)), rng.integers(1, 4)
        self.owner = np.array(
            [-1] * rng.integers(0, 3) + [0] * rng.integers(1, 3) + [1] * (rng.random() < 0.3)
        )
        rows = len(self.owner)
        self.T = np.tile(rng.integers(-3, 2, (rows, first)).astype(float), (count, 1, 1))
        self.W = np.tile(rng.integers(-2, 3, (rows, second)).astype(float), (count, 1, 1))
        self.W[:, range(rows), rng.integers(second, size=rows)] = rng.choice([-1, 1, 2], rows)
        self.h = rng.normal(0, 2, (count, rows)).round(2)
        self.has_random_T, self.has_random_W = rng.random() < 0.3, general and rng.random() < 0.5
        self.T += self.has_random_T * rng.normal(0, 0.4, self.T.shape).round(2)
        self.W += self.has_random_W * rng.normal(0, 0.4, self.W.shape).round(2)
        self.is_equality = rng.random(rows) < 0.15
        self.cost = rng.uniform(0.5, 3, first).round(2)
        self.price = rng.uniform(-1, 3, second).round(2) * (rng.random() < 0.6)
        self.integer = rng.random(first) < rng.choice([0, 0, 0.7])
        self.whole_recourse = general and not self.has_random_W
        self.weights = rng.integers(1, 4, count) if rng.random() < 0.3 else np.ones(count)
        self.risks = rng.choice([0.01, 0.21, 0.41], self.owner.max() + 1)
        self.least = float(rng.choice([0, -3]))
        self.sense = rng.choice([1, -1])

    def model(self):
        m, (_, rows, first) = pyo.ConcreteModel(), self.T.shape
        kind = {True: pyo.Integers, False: pyo.Reals}
        m.x = pyo.Var(range(first), bounds=(0, 6), domain=lambda m, j: kind[self.integer[j]])
        m.y = RecourseVar(
            range(len(self.price)), bounds=(self.least, 4), domain=kind[self.whole_recourse]
        )

        weights = self.weights if np.ptp(self.weights) else None

        def random(name, table, is_random):
            if not is_random:
                return table[0]
            sets = map(range, table.shape[1:])
            m.add_component(name, RandomParam(*sets, samples=table, weights=weights))
            return m.component(name)

        T, W = random("T", self.T, self.has_random_T), random("W", self.W, self.has_random_W)
        h, written = random("h", self.h, True), {owner: [] for owner in self.owner}
        for i in range(rows):
            body = sum(T[i, j] * m.x[j] for j in m.x) + sum(W[i, j] * m.y[j] for j in m.y)
            written[self.owner[i]].append(body == h[i] if self.is_equality[i] else body <= h[i])
        m.always = pyo.ConstraintList()
        for row in written.get(-1, []):
            m.always.add(row)
        m.c = ChanceConstraint(
            range(len(self.risks)),
            rule=lambda m, c: written[c],
            probability={c: 1 - risk for c, risk in enumerate(self.risks)},
        )
        total = self.cost @ list(m.x.values())
        if self.price.any():
            total += Expectation(self.price @ list(m.y.values()))
        m.total = pyo.Objective(expr=self.sense * total, sense=self.sense)
        return m

    def optimum(self):
        """As a minimum; None if there is no feasible point."""
        (count, _, first), second, chances = self.T.shape, len(self.price), len(self.risks)
        shares, switches = self.weights / self.weights.sum(), first + count * second
        lines, limits = [], []
        for s, i in np.ndindex(self.h.shape):
            for sign in (1, -1)[: 1 + self.is_equality[i]]:
                line = np.zeros(switches + count * chances)
                line[:first] = sign * self.T[s, i]
                line[first + s * second : first + (s + 1) * second] = sign * self.W[s, i]
                if self.owner[i] >= 0:
                    line[switches + self.owner[i] * count + s] = -_BIG_M
                lines.append(line)
                limits.append(sign * self.h[s, i])
        budgets = np.pad(np.kron(np.eye(chances), shares), ((0, 0), (switches, 0)))
        sizes = [first, count * second, count * chances]
        result = milp(
            np.r_[self.cost, np.kron(shares, self.price), np.zeros(sizes[2])],
            constraints=LinearConstraint(np.vstack([*lines, budgets]), ub=[*limits, *self.risks]),
            bounds=Bounds(np.repeat([0, self.least, 0], sizes), np.repeat([6, 4, 1], sizes)),
            integrality=np.r_[self.integer, np.repeat([self.whole_recourse, True], sizes[1:])],
            options={"mip_rel_gap": 0},
        )
        return result.fun if result.status == 0 else None

    def check(self, model, report):
        """The answer's own values meet the rows, and give its counts and its objective."""
        x = np.array([var.value or 0.0 for var in model.x.values()])
        y = np.nan_to_num(report.recourse(model.y).to_numpy())
        excess = self.T @ x + np.einsum("sij,sj->si", self.W, y) - self.h
        fails = np.where(self.is_equality, abs(excess), excess) > 2e-5
        shares = self.weights / self.weights.sum()
        assert not fails[:, self.owner < 0].any()
        assert (y >= self.least - 1e-6).all() and (y <= 4 + 1e-6).all()
        assert not self.whole_recourse or (y == y.round()).all()
        for c, risk in enumerate(self.risks):
            failing = fails[:, self.owner == c].any(axis=1)
            assert shares[failing].sum() <= risk
            assert report[model.c[c]].violations == failing.sum()
        total = self.cost @ x + shares @ y @ self.price
        assert abs(self.sense * report.objective - total) < 1e-6
        assert abs(pyo.value(model.total) - report.objective) < 1e-6
