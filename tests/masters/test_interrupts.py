"""Ctrl-C is safe at any moment, also while a thread is being started."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_chance.masters.base import Limits, Status
from pyomo_chance.masters.highs import HighsMaster
from pyomo_chance.masters.interrupts import held_interrupts
from pyomo_chance.recourse import workers

from .test_masters import program


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press_ctrl_c_as_threads_start(monkeypatch):
    """Returns the threads whose start the interrupt did not cut short."""
    start, started = threading.Thread.start, []

    def start_and_press(thread):
        start(thread)
        signal.raise_signal(signal.SIGINT)
        started.append(thread)

    monkeypatch.setattr(threading.Thread, "start", start_and_press)
    return started


def outcome_of(call):
    """An interrupt that escaped from a test would end the whole run of pytest."""
    try:
        return call()
    except KeyboardInterrupt:
        return "raised"


def test_an_integer_solve_is_awaited_and_its_master_stays_usable(monkeypatch):
    master = HighsMaster(program(integer=np.ones(2, dtype=bool)), {})
    with monkeypatch.context() as patch:
        press_ctrl_c_as_threads_start(patch)
        assert outcome_of(lambda: master.solve(Limits()).status) is Status.INTERRUPTED
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert master.solve(Limits()).x == pytest.approx([3, 1])


def test_the_workers_end_before_the_interrupt_is_raised(monkeypatch):
    monkeypatch.setattr(workers, "_cores", lambda: 2)
    started = press_ctrl_c_as_threads_start(monkeypatch)
    run = SimpleNamespace(clock=SimpleNamespace(check_time=lambda: None))
    assert outcome_of(lambda: workers.mapped(abs, [-1, -2, -3], run, work=np.inf)) == "raised"
    assert started and not any(thread.is_alive() for thread in started)


def test_the_users_own_handler_still_runs():
    received = []
    signal.signal(signal.SIGINT, lambda number, frame: received.append(number))
    with held_interrupts() as interrupts:
        signal.raise_signal(signal.SIGINT)
    assert received == [signal.SIGINT] and not interrupts


def test_other_threads_leave_the_handler_alone():
    def handler_while_held():
        with held_interrupts():
            return signal.getsignal(signal.SIGINT)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(handler_while_held).result() is signal.default_int_handler
