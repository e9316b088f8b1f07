"""From random points that meet the ordinary rows, a local search reaches other optima."""

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from .pool import Pool
from .state import Search

# A missing or distant bound is replaced by one this many times as far out as the point's values.
_REACH = 5.0


def towards_a_vertex(search: Search, x: Array, share: float) -> Array:
    """The point this share of the way from x to a random vertex of the continuous relaxation."""
    program, rng = search.program.relaxed(), search.rng
    sizes = np.abs(x / program.typical)
    reach = _REACH * max(float(sizes.max()), 1.0) * program.typical
    lower = np.maximum(program.lower, x - reach)
    upper = np.minimum(program.upper, x + reach)
    cost = rng.standard_normal(program.size) / program.typical
    vertex = Pool(search, replace(program.with_cost(cost), lower=lower, upper=upper)).solve()
    return x if vertex is None else x + share * (vertex.x - x)
