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


def rounded_up(program: Program, bound: float) -> float:
    """The least value that the objective can take, given that it is at least the bound."""
    if not math.isfinite(bound) or program.quadratic is not None or program.curve is not None:
        return bound
    costs = program.cost[program.integer]
    if not costs.any() or program.cost[~program.integer].any():
        return bound
    if (costs != np.round(costs)).any() or np.abs(costs).max() > _LARGEST_COST:
        return bound
    step = float(np.gcd.reduce(np.abs(costs).astype(np.int64)))
    error = _RELATIVE_ERROR * (abs(bound) + abs(program.offset)) + _SHARE_OF_A_STEP * step
    return max(bound, program.offset + step * math.ceil((bound - program.offset - error) / step))
