"""These forms make a drawn model's rows nonconvex, and leave its feasible set as it is.

The truth of every feature is then still known, while the solver has to search locally.
"""

import pyomo.environ as pyo

CHANCE_ROWS, ORDINARY_ROWS = "nonconvex chance rows", "nonconvex ordinary rows"
FORMS = (CHANCE_ROWS, ORDINARY_ROWS)
# A row is scaled by no more than this share, so the checks can still tell if it is within 1e-6.
_RIPPLE = 0.05


def rippled(side, variable):
    """It has the sign of `side`, and is neither convex nor concave."""
    return side * (1 + _RIPPLE * pyo.sin(3 * variable))
