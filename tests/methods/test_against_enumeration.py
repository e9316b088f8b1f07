"""Small random models, against the best of all discard sets as SciPy solves them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pyomo_chance import ChanceError

from ..claims.disguised import Disguised
from ..enumeration import Case
from ..models import HEURISTICS, NEED_DUALS, report, values

pytestmark = pytest.mark.filterwarnings("ignore:.*may be inverted")


seeds = st.integers(0, 10**9)


@given(seeds)
def test_exact_methods_find_the_optimum(seed):
    case = Case(seed)
    optimum = case.optimum()
    for method in ("big-m", "auto"):
        assert case.check(method, optimum).status == (
            "optimal" if optimum < np.inf else "infeasible"
        )


@pytest.mark.study
@given(seeds)
def test_heuristics_are_feasible_and_no_better(seed):
    case = Case(seed)
    optimum = case.optimum()
    found = {
        method: case.check(method, optimum).objective
        for method in [*HEURISTICS[1:], "cvar"]
        if not (case.integer.any() and method in NEED_DUALS)
    }
    for polished in {"asm-2", "asm-3"} & set(found) if found["asm-1"] is not None else ():
        assert case.sense * found[polished] <= case.sense * found["asm-1"] + 1e-9


@pytest.mark.study
@given(seeds)
def test_missing_bounds_never_lead_to_a_false_claim(seed):
    case = Case(seed, bounded=False)
    optimum = case.optimum()
    for method in ("auto", "asm-1", "band", "fpnd", "gr-p", "cvar", "big-m"):
        try:
            case.check(method, optimum)
        except ChanceError as error:
            assert method == "big-m" and "no finite big M" in str(error)


@pytest.mark.study
@given(seeds, st.sampled_from(["gurobi", "highs_persistent", "appsi_highs", "scip_direct"]))
def test_other_solvers_agree(seed, solver):
    case = Case(seed)
    optimum = case.optimum()
    case.check("asm-2", optimum, solver=solver)
    assert case.check("big-m", optimum, solver=solver).status in ("optimal", "infeasible")


@given(seeds)
def test_transformed_model_has_the_same_optimum(seed):
    case = Case(seed)
    m = pyo.TransformationFactory("chance.bigm").create_using(case.model())
    results = pyo.SolverFactory("gurobi_direct").solve(
        m, load_solutions=False, options={"MIPGap": 0}
    )
    if case.optimum() == np.inf:
        assert "infeasible" in str(results.solver.termination_condition)
    else:
        m.solutions.load_from(results)
        assert case.cost @ np.nan_to_num(values(m.x)) == pytest.approx(case.optimum(), abs=1e-4)


@given(seeds)
def test_cvar_cuts_match_the_written_out_model(seed):
    case = Case(seed)
    found = report(case.model(), method="cvar")
    written = report(pyo.TransformationFactory("chance.cvar").create_using(case.model()))
    assert found.objective == pytest.approx(written.objective, abs=1e-5)


@pytest.mark.study
@settings(max_examples=5 * settings.default.max_examples)
@given(seeds)
@example(940)  # A cut along an objective with a penalty of 1e9 and integers.
def test_a_change_of_form_changes_no_claim(seed):
    disguised = Disguised(seed)
    status, is_best = disguised.check()
    if disguised.options["method"] == "big-m" and status != "refused":
        assert is_best
