"""Each kind of bound against enumeration, from no point, from a poor one and from the best."""

from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_chance.bounds import strengthened
from pyomo_chance.bounds.narrow_exact import solve_narrowed
from pyomo_chance.masters.base import Limits
from pyomo_chance.methods import METHODS

from ..enumeration import Case
from ..models import report

pytestmark = pytest.mark.filterwarnings("ignore:.*may be inverted")

seeds, starts = st.integers(0, 10**9), st.sampled_from([None, "cvar", "asm-1", "auto"])


def bound_from(start, model, prove):
    """The bound as it is proved, before the gate could withdraw it, and the report."""
    bounds = []

    def method(search):
        if start is not None:
            other = search.on(search.problem)
            METHODS[start](other)
            search.offer(other.best)
        with patch.object(strengthened, "_HOPELESS_GAP", np.inf):
            prove(search)
        bounds.append(search.bound)

    with patch.dict(METHODS, probe=method):
        found = report(model, method="probe")
    return bounds[0] if bounds else -np.inf, found


def strengthen(search):
    relaxation = strengthened.Strengthened(search)
    relaxation.strengthen()
    if search.program.is_discrete and not search.is_settled:
        relaxation.solve_with_integers()


# Each kind of bound is tested with the other one switched off.
OTHER_KIND = {"peers": "has_shared_risk", "shared risk": "allows_quantile_cuts"}


def bound_by(kind, case, start):
    with patch.object(strengthened, OTHER_KIND[kind], lambda *_: False):
        return bound_from(start, case.model(), strengthen)[0]


def suits(kind, block):
    """Shared risk is for rows whose slopes are fixed, and peers are for the others."""
    return block.fixed.all() == (kind == "shared risk")


@pytest.mark.parametrize("kind", OTHER_KIND)
@given(seeds, starts, st.booleans())
def test_no_point_is_better_than_the_bound(kind, seed, start, bounded):
    case = Case(seed, bounded)
    bound = bound_by(kind, case, start)
    assert bound <= case.optimum() + 1e-6
    if bounded and any(suits(kind, block) for block in case.blocks):
        assert bound >= case.without_chances().optimum() - 1e-6


@pytest.mark.parametrize("kind", OTHER_KIND)
def test_the_bound_closes_most_of_the_gap(kind):
    """The gap is that between the optimum and the optimum without the chance constraints."""
    closed = []
    for case in map(Case, range(80)):
        if all(suits(kind, block) for block in case.blocks):
            relaxed, optimum = case.without_chances().optimum(), case.optimum()
            if relaxed + 1e-3 < optimum < np.inf:
                closed.append((bound_by(kind, case, None) - relaxed) / (optimum - relaxed))
    assert len(closed) >= 10 and np.mean(closed) > 0.6 and max(closed) <= 1 + 1e-4


@given(seeds, starts)
def test_the_narrowed_model_keeps_the_optimum(seed, start):
    case = Case(seed)
    optimum, (bound, found) = (
        case.optimum(),
        bound_from(start, case.model(), lambda search: solve_narrowed(search, Limits())),
    )
    assert bound == pytest.approx(optimum, abs=1e-5)
    if optimum < np.inf:
        assert case.sense * found.objective == pytest.approx(optimum, abs=1e-5)


@given(seeds, starts)
def test_a_quadratic_objective(seed, start):
    case = Case(seed)
    case.integer[:] = False
    m, target = case.model(), 3.0 - np.arange(case.size)
    m.objective.deactivate()
    m.distance = pyo.Objective(expr=sum((x - target[i]) ** 2 for i, x in m.x.items()))
    relaxed, optimum = (c.least_squared_distance(target) for c in (case.without_chances(), case))
    assert relaxed - 1e-4 <= bound_from(start, m, strengthen)[0] <= optimum + 1e-4
