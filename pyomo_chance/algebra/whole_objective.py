"""Where the objective moves in whole steps, a bound can be rounded up to the next of them."""

import math

import numpy as np

from .program import Program

# A solver's bound may be too high by this share of its size, so it is lowered before rounding.
_RELATIVE_ERROR = 1e-6
# It is lowered by this share of a step besides, for bounds near zero.
_SHARE_OF_A_STEP = 1e-3
# Beyond this, a float is whole because it has no digits left for a fraction.
_LARGEST_COST = 1e12


def objective_step(program: Program) -> float:
    """The objective's values differ by multiples of this step. It is 0 if there is none."""
    costs = program.cost[program.integer]
    if program.quadratic is not None or program.curve is not None:
        return 0.0
    if not costs.any() or program.cost[~program.integer].any():
        return 0.0
    if (costs != np.round(costs)).any() or np.abs(costs).max() > _LARGEST_COST:
        return 0.0
    return float(np.gcd.reduce(np.abs(costs).astype(np.int64)))


def rounded_up(program: Program, bound: float) -> float:
    """The least value that the objective can take, given that it is at least the bound."""
    if not math.isfinite(bound) or not (step := objective_step(program)):
        return bound
    error = _RELATIVE_ERROR * (abs(bound) + abs(program.offset)) + _SHARE_OF_A_STEP * step
    return max(bound, program.offset + step * math.ceil((bound - program.offset - error) / step))
