"""The bisection on one safety factor, and the core that it solves over. All data is synthetic."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import planning
from pyomo_chance.algebra.program import Rows
from pyomo_chance.methods import METHODS
from pyomo_chance.methods.auto.default import auto
from pyomo_chance.search.core import on_core
from pyomo_chance.search.state import Search

from ...models import report


def test_the_core_of_a_knapsack_is_the_items_near_the_split_one(monkeypatch):
    sizes, values = np.random.default_rng(0).uniform(1, 10, (2, 50))
    room, programs = sizes.sum() / 2, []
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(50), domain=pyo.Binary)
    m.cost = pyo.Objective(expr=-sum(values[j] * m.x[j] for j in m.x))
    # The relaxation takes the items in this order, and splits the first that does not fit.
    best_first = np.argsort(-values / sizes)
    fitting = best_first[sizes[best_first].cumsum() <= room]
    split = best_first[len(fitting)]
    x = np.zeros(50)
    x[fitting[1:]] = 1

    def look_at_the_core(search):
        programs.append(on_core(search, [Rows.dense(sizes, room)], x))
        auto(search)

    monkeypatch.setitem(METHODS, "auto", look_at_the_core)
    report(m)
    nearest = np.argsort(np.abs(values - sizes * values[split] / sizes[split]))[:10]
    is_free = programs[0].lower < programs[0].upper
    # The best item is free too, since x leaves it out and the relaxation does not.
    assert set(np.flatnonzero(is_free)) == {*nearest, fitting[0]}
    assert np.array_equal(programs[0].lower[~is_free], x[~is_free])


@pytest.mark.study
@pytest.mark.parametrize(("seed", "by_hand"), [(1, 1632.864), (2, 1662.151)])
def test_depots_match_the_planner_without_hard_solves(seed, by_hand, monkeypatch):
    plan, shares_free, solve = planning.Depots(np.random.default_rng(seed)), [], Search.solve

    def watch(search, program, *others, **keywords):
        if search.log.phase == "one factor" and program.is_discrete:
            shares_free.append(np.mean(program.lower < program.upper))
        return solve(search, program, *others, **keywords)

    monkeypatch.setattr(Search, "solve", watch)
    found = report(m := plan.model())
    assert plan.risk(m) <= 1 - plan.probability + 1e-12
    assert found.objective <= by_hand + 1e-3
    assert max(shares_free) < 0.5
