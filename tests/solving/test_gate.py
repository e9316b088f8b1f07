"""The gate weakens each kind of false claim that a faulty search could hand it."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance.search.state import Point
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
        if level is not None:
            changes["point"] = Point(np.array([level]), level)
        monkeypatch.setattr(plugin, "execute", lambda *given: replace(honest(*given), **changes))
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
