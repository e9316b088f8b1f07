"""Ctrl-C ends the whole solve, whichever of its steps it falls into."""

import itertools

import numpy as np
import pytest

from benchmarks.large.lots import lots
from benchmarks.large.workforce import FAMILIES
from pyomo_chance import Wasserstein
from pyomo_chance.masters.highs import HighsMaster
from pyomo_chance.solving import radius

from ..models import report, stock

MODELS = {
    "job shop": lambda: FAMILIES["job-shop"](0, count=60, jobs=3, machines=3).model(),
    "lost sales": lambda: lots(0, products=3, periods=8, count=400).model(),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("solves_before", range(3))
def test_no_step_of_the_search_ignores_it(name, solves_before, monkeypatch):
    run, solves = HighsMaster._run_in_a_thread, itertools.count()

    def run_and_interrupt(master, interrupts):
        if next(solves) == solves_before:
            interrupts.append(KeyboardInterrupt())
        return run(master, interrupts)

    monkeypatch.setattr(HighsMaster, "_run_in_a_thread", run_and_interrupt)
    assert report(MODELS[name]()).status == "userInterrupt"
    assert next(solves) == solves_before + 1


def test_an_interrupted_try_says_nothing_of_the_radius(monkeypatch):
    m = stock(np.arange(100.0), probability=0.9, ambiguity=Wasserstein(50))
    m.level.setub(160)
    execute_one = radius.execute_one

    def press_ctrl_c(master, limits):
        raise KeyboardInterrupt

    def interrupted(task, **options):
        monkeypatch.setattr(HighsMaster, "solve", press_ctrl_c)
        return execute_one(task, **options)

    assert "The radius is too large" in report(m).message
    monkeypatch.setattr(radius, "execute_one", interrupted)
    found = report(m)
    assert found.status == "infeasible" and "radius" not in found.message
