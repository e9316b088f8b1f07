import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from pyomo_chance.bounds.small_lps import largest


@given(st.integers(0, 10**9))
def test_limits_are_the_optima(seed):
    rng = np.random.default_rng(seed)
    count, rows, size = 5, rng.integers(1, 5), rng.integers(1, 7)
    units = 10.0 ** rng.integers(-4, 5, size)
    digits = rng.choice([0, 3])
    matrix, slopes = rng.normal(0.5, 1, (count, rows, size)), rng.normal(size=(count, size))
    matrix, slopes, limits = (
        matrix.round(digits),
        slopes.round(digits),
        rng.normal(1, 2, (count, rows)),
    )
    lower, upper = rng.choice([-np.inf, -2, 0, 0], size), rng.choice([np.inf, 0, 1, 3], size)
    found = largest(slopes / units, matrix / units, limits, lower * units, upper * units, units)
    for value, d, a, b in zip(found, slopes, matrix, limits, strict=True):
        truth = linprog(
            -d, a, b, bounds=list(zip(lower, upper, strict=True)), options={"presolve": False}
        )
        if truth.status == 0:
            assert value >= -truth.fun - 1e-9
            # Degenerate pivots may leave a limit loose, and never wrong.
            assert digits == 0 or value == pytest.approx(-truth.fun, abs=1e-6)
        elif truth.status == 3:
            assert value == np.inf
