"""A solve that is checked on fresh draws shares out its time. The clock here is simulated."""

from types import SimpleNamespace

import pytest

from pyomo_chance.guarantees.correction import solve_in_time
from pyomo_chance.running import clock as clock_module
from pyomo_chance.running.clock import Clock
from pyomo_chance.running.stops import OutOfTime


@pytest.fixture
def now(monkeypatch):
    moment = SimpleNamespace(seconds=0)
    monkeypatch.setattr(clock_module, "time", SimpleNamespace(perf_counter=lambda: moment.seconds))
    return moment


@pytest.mark.parametrize(("first_point", "end"), [(10, 40), (70, 70), (200, 100)])
def test_a_solve_ends_with_its_share_or_else_at_its_first_point(now, first_point, end):
    part = SimpleNamespace(clock=Clock(0, deadline=100), best=None)

    def method(search):
        began = now.seconds
        while True:
            now.seconds += 1
            if now.seconds == began + first_point:
                search.best = "a point"
                search.on_best(search.best)
            search.clock.check_time()

    stop = solve_in_time(part, method, share=0.4)
    assert now.seconds == end
    assert isinstance(stop, OutOfTime) == (part.best is None)
    assert part.clock.deadline == 100


def test_the_search_leaves_time_for_the_last_check(now):
    clock = Clock(0, deadline=100)
    for seconds in (5, 2):
        with clock.rehearsing_the_last_check(times=2):
            now.seconds += seconds
    assert clock.seconds_left == 100 - 7 - 10
