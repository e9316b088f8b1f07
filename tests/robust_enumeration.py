"""Small random models with Wasserstein balls, solved by SciPy for each set of failures."""

import itertools

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from pyomo_chance import Wasserstein

from .enumeration import Case

DUAL = {1: np.inf, 2: 2, np.inf: 1}


def sides(block):
    """The rows ``a x - b <= 0``, and for each whether its coefficients are fixed."""
    if not np.isfinite(block.lower):
        return block.a, block.b, block.fixed
    a, b = np.hstack([block.a, -block.a]), np.hstack([block.b, -block.b - block.lower])
    return a, b, np.tile(block.fixed, 2)


def distances(block, x, norm):
    """To failure, by the shortest of the moves that are best for some norm."""
    a, b, fixed = sides(block)
    steps = []
    for is_fixed in fixed:
        slope = np.append(x * (not is_fixed), 1.0)
        moves = [slope, np.sign(slope), slope * (np.arange(len(slope)) == np.abs(slope).argmax())]
        steps.append(min(np.linalg.norm(move, norm) / (move @ slope) for move in moves))
    return ((b - a @ x) * steps).min(axis=1)


def worst_risk(block, x, ball):
    """For order 1, the linear program of how much of each scenario to move into failure."""
    shares, far = block.weights / block.weights.sum(), distances(block, x, ball.norm)
    if ball.order != 1:
        return shares[far < ball.radius - 1e-6].sum()
    bounds = np.column_stack([0 * shares, shares])
    return -linprog(-np.ones(len(far)), [np.maximum(far, 0)], [ball.radius], bounds=bounds).fun


class RobustCase(Case):
    """The first constraint has a ball, and any second one is plain."""

    def __init__(self, seed):
        super().__init__(seed)
        rng, block = np.random.default_rng([seed, 1]), self.blocks[0]
        has_order_1 = block.fixed.all() or sides(block)[1].shape[1] == 1
        order = 1 if has_order_1 and rng.random() < 0.8 else np.inf
        radius = rng.choice([0.003, 0.02, 0.1]) * (1 if order == 1 else 4)
        self.ball = Wasserstein(radius, order, rng.choice([1, 2, np.inf]))

    def model(self):
        m = super().model()
        m.part[0].chance.ambiguity = self.ball
        return m

    def optimum(self):
        first, *others = self.blocks
        masks = map(np.array, itertools.product([False, True], repeat=len(first.b)))
        masks = (
            filter(first.allows, masks) if self.ball.order == 1 else first.largest_discard_sets()
        )
        choices = itertools.product(masks, *(block.largest_discard_sets() for block in others))
        return min(self._optimum_without(choice) for choice in choices)

    def _optimum_without(self, masks):
        """The columns are x, the dual norm, the level of the distances, and each shortfall."""
        block, size, ball = self.blocks[0], self.size, self.ball
        (a, b, fixed), count = sides(block), len(block.b)
        unit = np.eye(size + 2 + count)
        norm, level, short = unit[size], unit[size + 1], unit[size + 2 :]
        rows = [LinearConstraint(unit[:size].sum(axis=0), *self.total)]
        for s, j in itertools.product(
            np.flatnonzero(~masks[0] & (block.weights > 0)), range(len(fixed))
        ):
            row = a[s, j] @ unit[:size]
            if ball.order == 1:
                rows.append(LinearConstraint(row + level - short[s], ub=b[s, j]))
            else:
                margin = ball.radius * norm * (not fixed[j])
                rows.append(LinearConstraint(row + margin, ub=b[s, j] - ball.radius * fixed[j]))
        if ball.order == 1:
            rows += [LinearConstraint(level - short[s], ub=0) for s in np.flatnonzero(masks[0])]
            mean = block.risk * level - block.weights @ short / block.weights.sum()
            rows.append(LinearConstraint(mean - ball.radius * norm, lb=0))
        for other, mask in zip(self.blocks[1:], masks[1:], strict=True):
            lines, limits = other.a[~mask].reshape(-1, size), other.b[~mask].ravel()
            rows.append(LinearConstraint(lines @ unit[:size], limits + other.lower, limits))
        extra = np.zeros(2 + count)
        bounds = Bounds(np.r_[self.lower, 1, extra[1:]], np.r_[self.upper, extra + np.inf])
        while True:
            found = milp(
                np.r_[self.cost, extra],
                constraints=rows,
                integrality=np.r_[self.integer, extra],
                bounds=bounds,
                options={"mip_rel_gap": 0, "presolve": False},
            )
            if found.status != 0:
                return np.inf
            slope = np.append(found.x[:size] * (not fixed.all()), 1.0)
            if np.linalg.norm(slope, DUAL[ball.norm]) <= found.x[size] + 2e-6:
                return found.fun
            largest = np.sign(slope) * (np.arange(size + 1) == np.abs(slope).argmax())
            tangent = {1: largest, 2: slope / np.linalg.norm(slope), np.inf: np.sign(slope)}[
                ball.norm
            ]
            rows.append(LinearConstraint(tangent[:-1] @ unit[:size] - norm, ub=-tangent[-1]))
