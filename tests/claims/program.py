"""A small mixed-integer program with norms is written here, and solved by SciPy's HiGHS."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

# An expression is a vector of this length, with a coefficient for each variable.
MOST_VARIABLES = 400
# Tangents are added until each norm is met this closely. HiGHS lets an integer row miss by 1e-6.
NORM_TOLERANCE = 2e-6
# No row of a drawn model can miss by more than this.
BIG_M = 50.0


class Program:
    """It minimises `cost`. Its first variable, `one`, is fixed and carries the constants."""

    def __init__(self):
        self._lower, self._upper, self._integer = [], [], []
        self._rows, self._norms = [], []
        self.one = self.variable(1, 1)
        self.cost = 0 * self.one

    def variable(self, lower=0.0, upper=np.inf, integer=False):
        expression = np.zeros(MOST_VARIABLES)
        expression[len(self._lower)] = 1
        self._lower.append(lower)
        self._upper.append(upper)
        self._integer.append(integer)
        return expression

    def at_most_zero(self, expression):
        self._rows.extend(np.atleast_2d(expression))

    def count_failures(self, rows, shares, risk):
        """Each scenario's rows hold, except in scenarios whose shares sum to at most `risk`."""
        fails = np.array([self.variable(0, 1, integer=True) for _ in shares])
        for own, switch in zip(rows, fails, strict=True):
            self.at_most_zero(own - BIG_M * switch)
        self.at_most_zero(shares @ fails - risk - 1e-9 * self.one)

    def norm(self, expressions, order=2):
        """A variable that is at least the norm of the expressions."""
        size = self.variable()
        self.at_most_zero(np.vstack([expressions, -expressions]) - size)
        self._norms.append((size, expressions, order))
        return size

    def minimum(self):
        """The least cost, which is infinite if no point is feasible."""
        count = len(self._lower)
        while True:
            found = milp(
                self.cost[:count],
                constraints=LinearConstraint(np.array(self._rows)[:, :count], ub=0),
                integrality=self._integer,
                bounds=Bounds(self._lower, self._upper),
                options={"mip_rel_gap": 0, "presolve": False},
            )
            if found.status == 2:
                return np.inf
            if found.status != 0:
                raise RuntimeError(f"SciPy did not solve the extensive form: {found.message}")
            tangents = list(self._tangents(np.pad(found.x, (0, MOST_VARIABLES - count))))
            if not tangents:
                return found.fun
            self._rows.extend(tangents)

    def _tangents(self, point):
        # The infinity norm is exact from the start.
        for size, expressions, order in self._norms:
            values = expressions @ point
            length = np.linalg.norm(values, order)
            if length > size @ point + NORM_TOLERANCE:
                slope = values / length if order == 2 else np.sign(values)
                yield slope @ expressions - size
