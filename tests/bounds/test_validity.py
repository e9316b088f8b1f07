"""Each kind of bound against enumeration, from no point, from a poor one and from the best."""

from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_chance.bounds import strengthened
from pyomo_chance.bounds.narrow_exact import solve_narrowed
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


@pytest.mark.parametrize("without", ["has_peers", "has_shared_risk"])
@given(seeds, starts, st.booleans())
def test_no_point_is_better_than_the_bound(without, seed, start, bounded):
    case = Case(seed, bounded)
    with patch.object(strengthened, without, lambda chance: False):
        assert bound_from(start, case.model(), strengthen)[0] <= case.optimum() + 1e-6


@given(seeds, starts)
def test_the_narrowed_model_keeps_the_optimum(seed, start):
    case = Case(seed)
    optimum, (bound, found) = case.optimum(), bound_from(start, case.model(), solve_narrowed)
    assert bound == pytest.approx(optimum, abs=1e-5)
    if optimum < np.inf:
        assert case.sense * found.objective == pytest.approx(optimum, abs=1e-5)


@given(seeds, starts)
def test_a_quadratic_objective(seed, start):
    case = Case(seed)
    case.integer[:] = False

    def model():
        m = case.model()
        m.objective.deactivate()
        m.distance = pyo.Objective(expr=sum((x - 3 + i) ** 2 for i, x in m.x.items()))
        return m

    plain = pyo.TransformationFactory("chance.bigm").create_using(model())
    results = pyo.SolverFactory("gurobi_direct").solve(plain, load_solutions=False)
    if pyo.check_optimal_termination(results):
        plain.solutions.load_from(results)
        assert bound_from(start, model(), strengthen)[0] <= pyo.value(plain.distance) + 1e-4
