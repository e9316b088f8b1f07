"""The gate weakens each kind of false claim that a faulty search could hand it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import (
    ChanceConstraint,
    Divergence,
    Moments,
    RandomParam,
    RecourseVar,
    Wasserstein,
)
from pyomo_chance.solving import plugin

from ..models import report, stock


@pytest.fixture
def forged(monkeypatch):
    """Solves a model whose optimum is 18, and alters the outcome on its way to the gate."""
    honest = plugin.execute

    def solve(level=None, start=None, **changes):
        m = stock(np.arange(1.0, 21))
        m.level.domain, m.level.value = pyo.Integers, start
        m.room = pyo.Constraint(expr=m.level <= 25)

        def execute(*given, **named):
            outcome = honest(*given, **named)
            return replace(outcome if level is None else moved(outcome, level - 18), **changes)

        monkeypatch.setattr(plugin, "execute", execute)
        return report(m), m.level.value

    return solve


@pytest.mark.parametrize(
    ("level", "reason"),
    [(17.0, "'cover' too often"), (26.0, "Constraint 'room' by 1"), (18.5, "Var 'level'")],
)
def test_a_bad_point_is_no_answer(forged, level, reason):
    found, loaded = forged(level)
    assert (found.status, found.objective, loaded) == ("noSolution", None, None)
    assert reason in found.message and "no answer" not in found.message


def test_optimal_needs_a_closed_gap(forged):
    found, _ = forged(20.0)
    assert (found.status, found.bound, found.gap) == ("feasible", 18, pytest.approx(0.1))


@pytest.mark.parametrize(("level", "start"), [(18.0, None), (20.0, 18)])
def test_a_bound_that_a_feasible_point_beats(forged, level, start):
    found, _ = forged(level, start, bound=20.0)
    assert (found.status, found.bound) == ("feasible", -np.inf)
    assert "bound was withdrawn" in found.message


@pytest.mark.parametrize("witness", [{"start": 19}, {"closest": np.array([19.0])}])
def test_infeasible_against_a_witness(forged, witness):
    found, _ = forged(point=None, status="infeasible", bound=np.inf, **witness)
    assert found.status == "noSolution" and "not confirmed" in found.message


@pytest.mark.parametrize("direction", [-1.0, 1.0])
def test_unbounded_needs_its_direction(forged, direction):
    evidence = np.array([19.0]), np.array([direction])
    found, _ = forged(point=None, status="unbounded", bound=-np.inf, evidence=evidence)
    assert found.status == "noSolution"


DEMANDS = np.arange(1.0, 21)
LONG_HISTORY = np.random.default_rng(0).uniform(0, 20, 500)


def with_recourse(domain):
    m = stock(DEMANDS)
    m.bought = RecourseVar(bounds=(0, 2), domain=domain)
    m.room = pyo.Constraint(expr=m.bought <= m.level / 4)
    m.del_component(m.cover)
    m.cover = ChanceConstraint(expr=m.level + m.bought >= m.demand, probability=0.9)
    return m


def with_yield(yields, demands):
    m = stock(distribution=demands)
    m.crop = RandomParam(distribution=yields)
    m.del_component(m.cover)
    m.cover = ChanceConstraint(expr=m.crop * m.level >= m.demand, probability=0.9)
    return m


def with_variable_probability():
    m = stock(DEMANDS)
    m.p = pyo.Var(bounds=(0.5, 0.9), initialize=0.9)
    m.cover.probability = m.p
    m.cost.expr = m.level - 100 * m.p
    return m


def in_set(ambiguity):
    return stock(DEMANDS, probability=0.8, ambiguity=ambiguity)


class Kind(NamedTuple):
    """A model that minimises `level`. Its constraint breaks a little below the answer."""

    build: Callable
    # Lowering the level by this much breaks the constraint, though not always its plain form.
    step: float = 0.01
    route: str | None = None
    options: tuple = ()


KINDS = {
    "weights": Kind(lambda: stock(DEMANDS, weights=DEMANDS)),
    "continuous recourse": Kind(lambda: with_recourse(pyo.Reals)),
    "integer recourse": Kind(lambda: with_recourse(pyo.Integers)),
    "outcomes": Kind(lambda: stock(distribution=stats.binom(20, 0.5)), route="outcomes"),
    "quantile": Kind(lambda: stock(distribution=stats.gamma(10)), route="quantile"),
    "cone": Kind(lambda: with_yield(stats.norm(1, 0.1), stats.norm(10, 2)), route="cone"),
    "checked": Kind(lambda: with_yield(stats.uniform(1, 0.2), stats.gamma(10)), 0.5, "checked"),
    "wasserstein 1": Kind(lambda: in_set(Wasserstein(0.1))),
    "wasserstein inf": Kind(lambda: in_set(Wasserstein(0.5, order=np.inf))),
    "divergence": Kind(lambda: in_set(Divergence(0.05))),
    "moments": Kind(lambda: in_set(Moments())),
    "variable probability": Kind(with_variable_probability),
    "scenario guarantee": Kind(
        lambda: stock(LONG_HISTORY, probability=0.9, confidence=0.99),
        options=(("guarantee", "scenario"),),
    ),
    "holdout guarantee": Kind(
        lambda: stock(LONG_HISTORY, probability=0.9, confidence=0.99),
        step=2.0,
        options=(("guarantee", "holdout"),),
    ),
}


each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


@pytest.fixture
def solve_forged(monkeypatch):
    """Solves a model, and lets `forge` alter the honest outcome on its way to the gate."""
    honest = plugin.execute

    def solve(kind, forge, start=None):
        m = kind.build()
        m.level.bounds, m.level.value = (1, 100), start
        monkeypatch.setattr(
            plugin, "execute", lambda *given, **named: forge(honest(*given, **named))
        )
        return report(m, **dict(kind.options)), m

    return solve


def moved(outcome, by, **changes):
    """The outcome with another level, which is the largest value of its point."""
    x = outcome.point.x.copy()
    x[x.argmax()] += by
    point = replace(outcome.point, x=x, objective=outcome.point.objective + by)
    return replace(outcome, point=point, **changes)


def assert_no_answer(found, m):
    assert (found.status, found.objective, m.level.value) == ("noSolution", None, None)
    assert found.confidence is None and found[m.cover].risk_bound is None
    assert found[m.cover].worst_case_risk is None


@each_kind
def test_an_honest_outcome_passes(solve_forged, kind):
    found, m = solve_forged(kind, lambda outcome: moved(outcome, 0.0))
    assert found.status in ("optimal", "feasible") and found[m.cover].route == kind.route
    assert found.objective == pytest.approx(pyo.value(m.cost))


@each_kind
def test_a_point_that_is_too_bold(solve_forged, kind):
    assert_no_answer(*solve_forged(kind, lambda outcome: moved(outcome, -kind.step, bound=-np.inf)))


@each_kind
def test_a_cautious_point_is_not_optimal(solve_forged, kind):
    found, _ = solve_forged(kind, lambda outcome: moved(outcome, 1.0, status="optimal"))
    assert found.status == "feasible" and found.bound <= found.objective - 1 + 1e-6


@each_kind
def test_the_objective_is_that_of_the_values(solve_forged, kind):
    def flattered(outcome):
        return replace(outcome, point=replace(outcome.point, objective=outcome.point.objective - 1))

    found, m = solve_forged(kind, flattered)
    assert found.objective == pytest.approx(pyo.value(m.cost))


@each_kind
def test_a_bound_that_the_answer_beats(solve_forged, kind):
    def forge(outcome):
        return replace(outcome, status="optimal", bound=outcome.point.objective + 1)

    found, _ = solve_forged(kind, forge)
    assert (found.status, found.bound) == ("feasible", -np.inf)


@each_kind
def test_infeasible_against_the_initial_values(solve_forged, kind):
    def forge(outcome):
        return replace(outcome, point=None, status="infeasible", bound=np.inf)

    assert solve_forged(kind, forge, start=60)[0].status == "noSolution"


@each_kind
@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_a_status_without_its_proof(solve_forged, kind, status):
    def forge(outcome):
        return replace(outcome, point=None, status=status, bound=-np.inf)

    assert_no_answer(*solve_forged(kind, forge))


def test_draws_prove_no_optimum(solve_forged):
    def forge(outcome):
        return replace(outcome, status="optimal", bound=outcome.point.objective)

    assert solve_forged(KINDS["checked"], forge)[0].status == "feasible"


def test_a_point_that_only_suits_the_sample_has_no_certificate(solve_forged):
    def forge(outcome):
        # Exactly a tenth of the history fails, which no test at this confidence accepts.
        level = np.sort(LONG_HISTORY)[-51]
        return moved(outcome, level - outcome.point.x.max(), bound=-np.inf)

    assert solve_forged(KINDS["holdout guarantee"], forge)[0].confidence is None


def test_a_probability_above_the_share_that_holds(solve_forged):
    """The level 17 covers 85% of the demands, which is within the variable's bounds."""

    def forge(outcome, probability):
        outcome = moved(outcome, -1.0, bound=-np.inf)
        x = np.where(outcome.point.x < 1, probability, outcome.point.x)
        return replace(outcome, point=replace(outcome.point, x=x))

    kind = KINDS["variable probability"]
    assert solve_forged(kind, lambda outcome: forge(outcome, 0.85))[1].p.value == 0.85
    assert_no_answer(*solve_forged(kind, lambda outcome: forge(outcome, 0.851)))


@pytest.mark.parametrize(
    ("name", "level", "bought", "reason"),
    [
        ("continuous recourse", 16, 2.5, "'bought'"),
        ("integer recourse", 17, 1.5, "'bought'"),
        ("continuous recourse", 7, 2.0, "'room'"),
        ("continuous recourse", 16, 0.0, "'cover'"),
    ],
)
def test_recourse_that_does_not_work(solve_forged, name, level, bought, reason):
    def forge(outcome):
        outcome = moved(outcome, level - outcome.point.x.max(), bound=-np.inf)
        recourse = np.full_like(outcome.point.recourse, bought)
        return replace(outcome, point=replace(outcome.point, recourse=recourse))

    found, m = solve_forged(KINDS[name], forge)
    assert_no_answer(found, m)
    assert reason in found.message
