import pyomo.environ as pyo
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from benchmarks.two_stage import Network, Staffing
from pyomo_chance.methods.kinds import decomposition_bound

from ..models import report, values, without_exact_model
from .cases import TwoStage

seeds = st.integers(0, 10**6)


def checked(case, **options):
    """The answer as a minimum, and the true optimum, once all claims are checked."""
    model, best = case.model(), case.optimum()
    result = report(model, **options)
    if result.objective is None:
        assert result.status == "noSolution" or best is None
        return None, best
    case.check(model, result)
    found = case.sense * result.objective
    assert found >= best - 1e-4
    assert result.bound is None or case.sense * result.bound <= best + 1e-4
    assert result.status != "optimal" or found <= best + 1e-4
    return found, best


@pytest.mark.study
@given(seeds, st.booleans())
# Recourse on its bound after scaling, and a scenario program without any row.
@example(9, False)
@example(47, False)
def test_auto_finds_the_optimum_of_a_small_model(seed, general):
    found, best = checked(TwoStage(seed, general))
    assert found == pytest.approx(best, abs=1e-4)


@pytest.mark.study
@given(seeds)
@example(201)
def test_decomposition_alone_claims_only_what_is_true(seed):
    with pytest.MonkeyPatch.context() as patch:
        without_exact_model(patch)
        case = TwoStage(seed)
        found, best = checked(case)
    if len(case.risks) == 1:
        assert (found is None) == (best is None)


@pytest.mark.study
@given(seeds)
def test_the_bounds_for_wide_gaps_are_valid(seed):
    with pytest.MonkeyPatch.context() as patch:
        without_exact_model(patch)
        patch.setattr(decomposition_bound, "_WIDE_GAP", 0.0)
        patch.setattr(decomposition_bound, "_USELESS_GAP", 0.0)
        checked(TwoStage(seed))


@pytest.mark.parametrize("method", ["band", "asm-1", "gr-p"])
def test_other_methods_choose_the_discards(method):
    staffing = Staffing(4, 6, 60)
    m = staffing.model()
    result = report(m, method=method)
    assert staffing.failures(values(m.hire)).sum() == result[m.served].violations <= 3
    assert result.objective < report(staffing.model(max_violations=0)).objective


@pytest.mark.parametrize("seed", range(12))
def test_the_transformation_gives_the_extensive_form(seed):
    case = TwoStage(seed, general=seed % 2)
    m = pyo.TransformationFactory("chance.bigm").create_using(case.model())
    results = pyo.SolverFactory("appsi_highs").solve(m, load_solutions=False)
    if case.optimum() is None:
        assert not pyo.check_optimal_termination(results)
    else:
        m.solutions.load_from(results)
        objective = next(m.component_data_objects(pyo.Objective, active=True))
        assert case.sense * pyo.value(objective) == pytest.approx(case.optimum(), abs=1e-3)


def test_staffing_reaches_the_proved_optimum(monkeypatch):
    without_exact_model(monkeypatch)
    staffing = Staffing(5, 10, 100)
    m = staffing.model()
    result = report(m)
    assert result.objective == pytest.approx(1493.09, rel=1e-3)
    assert staffing.failures(values(m.hire)).sum() == result[m.served].violations <= 5


@pytest.mark.parametrize("shedding_cost", [30.0, 300.0])
def test_a_network_with_costs_matches_its_extensive_form(monkeypatch, shedding_cost):
    without_exact_model(monkeypatch)
    m = Network(4, 40, shedding_cost=shedding_cost).model(probability=0.9)
    exact = report(m, method="big-m")
    assert exact.status == "optimal"
    assert report(m).objective == pytest.approx(exact.objective, rel=1e-3)
