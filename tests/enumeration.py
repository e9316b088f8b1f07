"""Small random models, and the best of all their discard sets as SciPy solves them."""

import copy
import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_chance import ChanceConstraint, RandomParam

from .models import report, values


@dataclass
class Block:
    """One chance constraint: lower <= a x - b <= 0, with axes scenario, row and variable."""

    a: np.ndarray
    b: np.ndarray
    lower: float
    weights: np.ndarray
    risk: float

    def fails(self, x):
        excess = self.a @ x - self.b
        return ((excess > 1e-6) | (excess < self.lower - 1e-6)).any(axis=1)

    def allows(self, failing):
        return self.weights[failing].sum() <= self.risk * self.weights.sum() + 1e-9

    def largest_discard_sets(self):
        masks = [np.array(bits) for bits in itertools.product([False, True], repeat=len(self.b))]
        masks = [mask for mask in masks if self.allows(mask)]
        return [m for m in masks if not any((m <= o).all() and (m < o).any() for o in masks)]


def _squared_distance(target, rows):
    """The nearest point of a polytope is the target's projection onto one of its faces."""
    a = np.vstack([sign * row.A for row in rows for sign in (1, -1)])
    b = np.concatenate([side for row in rows for side in (row.ub, -row.lb)])
    a, room = a[np.isfinite(b)], (b - a @ target)[np.isfinite(b)]
    steps = [np.zeros((1, len(target)))]
    for count in range(1, len(target) + 1):
        faces = np.array(list(itertools.combinations(range(len(a)), count)))
        steps.append((np.linalg.pinv(a[faces]) @ room[faces, None])[:, :, 0])
    steps = np.vstack(steps)
    is_feasible = (steps @ a.T <= room + 1e-9).all(axis=1)
    return (steps[is_feasible] ** 2).sum(axis=1).min(initial=np.inf)


class Case:
    def __init__(self, seed, bounded=True):
        rng = np.random.default_rng(seed)
        self.size = int(rng.integers(1, 4))
        self.cost = rng.integers(-3, 4, self.size) + rng.choice([0, 0.37])
        self.sense = rng.choice([1, -1])
        self.integer = rng.random(self.size) < rng.choice([0, 0, 0.6, 1])
        self.lower, self.upper = (
            rng.choice([-3.0, 0.0], self.size),
            rng.choice([2.0, 4.0], self.size),
        )
        if not bounded:
            self.integer[:] = False
            self.lower[rng.random(self.size) < 0.5] = -np.inf
            self.upper[rng.random(self.size) < 0.7] = np.inf
        self.total = [(-np.inf, np.inf), (-np.inf, 3), (1, 1)][rng.integers(3)]
        count = int(rng.choice([1, 1, 2]))
        self.blocks = [self._block(rng, 8 - 2 * count) for _ in range(count)]

    def _block(self, rng, most):
        count, rows, digits = (
            rng.integers(1, most + 1),
            rng.choice([1, 1, 2, 3]),
            rng.choice([0, 2]),
        )
        a = rng.normal(0.5, 1.2, (count, rows, self.size)).round(digits)
        fixed = rng.random(rows) < rng.choice([0, 0.5, 1])
        a[:, fixed] = a[0, fixed]
        b = rng.normal(1.5, 1.5, (count, rows)).round(digits)
        weights = (
            np.ones(count) if rng.random() < 0.6 else rng.integers(0, 5, count) + np.eye(count)[0]
        )
        block = Block(
            a, b, rng.choice([-np.inf, -np.inf, -5]), weights, rng.choice([0.1, 0.2, 0.35, 0.5])
        )
        block.fixed, block.flipped = fixed, rng.random() < 0.5
        return block

    def model(self):
        m, columns = pyo.ConcreteModel(), range(self.size)
        m.x = pyo.Var(columns, bounds=lambda m, i: (self.lower[i], self.upper[i]))
        for i in np.flatnonzero(self.integer):
            m.x[i].domain = pyo.Integers
        terms = [self.sense * float(self.cost[i]) * m.x[i] for i in columns]
        m.objective = pyo.Objective(expr=sum(terms), sense=int(self.sense))
        m.total = pyo.Constraint(expr=(self.total[0], sum(m.x.values()), self.total[1]))
        m.part = pyo.Block(range(len(self.blocks)))
        for part, block in zip(m.part.values(), self.blocks, strict=True):
            lines = range(block.b.shape[1])
            part.a = RandomParam(lines, columns, samples=block.a)
            part.b = RandomParam(lines, samples=block.b, weights=block.weights)
            rows = []
            for j in lines:
                slopes = [
                    float(block.a[0, j, i]) if block.fixed[j] else part.a[j, i] for i in columns
                ]
                used = sum(slopes[i] * m.x[i] for i in columns)
                if np.isfinite(block.lower):
                    rows.append(pyo.inequality(float(block.lower), used - part.b[j], 0))
                else:
                    rows.append(-used >= -part.b[j] if block.flipped else used <= part.b[j])
            part.chance = ChanceConstraint(expr=rows, probability=1 - block.risk)
        return m

    def regions(self):
        """For each choice of the scenarios to discard, the rows that then must hold."""
        for masks in itertools.product(*(block.largest_discard_sets() for block in self.blocks)):
            rows = [LinearConstraint(np.ones((1, self.size)), *self.total)]
            for block, mask in zip(self.blocks, masks, strict=True):
                a, b = block.a[~mask].reshape(-1, self.size), block.b[~mask].ravel()
                rows.append(LinearConstraint(a, b + block.lower, b))
            yield rows

    def without_chances(self):
        relaxed = copy.copy(self)
        relaxed.blocks = []
        return relaxed

    def least_squared_distance(self, target):
        """From the target to a feasible point, if no variable is integer."""
        box = LinearConstraint(np.eye(self.size), self.lower, self.upper)
        distances = (_squared_distance(target, [box, *rows]) for rows in self.regions())
        return min(distances)

    def optimum(self):
        """Minimising; infinite if infeasible or unbounded."""
        best = np.inf
        for rows in self.regions():
            shared = {
                "constraints": rows,
                "integrality": self.integer,
                "bounds": Bounds(self.lower, self.upper),
                "options": {"mip_rel_gap": 0, "presolve": False},
            }
            result = milp(self.cost, **shared)
            if result.status == 0:
                best = min(best, result.fun)
            elif result.status != 2 and milp(0 * self.cost, **shared).status == 0:
                return -np.inf
        return best

    def check(self, method, optimum, **options):
        m = self.model()
        found = report(m, method=method, **options)
        assert found.status in ("optimal", "feasible", "infeasible", "unbounded", "noSolution")
        if found.bound is not None:
            assert self.sense * found.bound <= optimum + 1e-5
        if found.status == "infeasible":
            assert optimum == np.inf
        if found.status == "unbounded":
            assert optimum == -np.inf
        if found.objective is None:
            assert all(x.value is None for x in m.x.values())
            return found
        x = values(m.x)
        assert self.total[0] - 1e-6 <= x.sum() <= self.total[1] + 1e-6
        assert (
            (self.lower <= x).all() and (x <= self.upper).all() and not (x[self.integer] % 1).any()
        )
        for part, block in zip(m.part.values(), self.blocks, strict=True):
            assert block.allows(block.fails(x))
            assert found[part.chance].violated == list(np.flatnonzero(block.fails(x)))
        assert self.sense * found.objective == pytest.approx(self.cost @ x)
        assert self.cost @ x >= optimum - 1e-5
        if found.status == "optimal":
            assert self.cost @ x == pytest.approx(optimum, abs=1e-5)
        return found
