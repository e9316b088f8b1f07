"""This benchmark times a CVaR limit against cvxpy, and a limit on a mean against having none.

    python -m benchmarks.severity [--quick] [--zones 3] [--seeds 1] [--cpu] [portfolio] [storage]

Each ratio is measured within one run. All data is synthetic.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_chance import CVaR, Expectation
from pyomo_chance.algebra.tails import TailPoints
from pyomo_chance.examples import portfolio

from .large.storage import Storage
from .measuring import show, solve

TAIL = 0.05
# The solve with a CVaR is so short that one run is noisy, so its time is the median of these.
REPEATS = 5
# The limits on shed energy, as shares of what is shed without one.
SHARES_OF_SHEDDING = (1.5, 0.5, 0.1)

Clock = Callable[[], float]


def timed(clock: Clock, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = clock()
    return function(*arguments), clock() - start


def cvar_portfolio(returns: np.ndarray) -> Any:
    m = portfolio.build(returns)
    m.del_component(m.floor)
    wealth = sum(m.r[a] * m.x[a] for a in m.assets)
    m.floor = pyo.Constraint(expr=-CVaR(-wealth, 1 - TAIL) >= portfolio.FLOOR)
    return m


def with_cvxpy(returns: np.ndarray) -> float:
    import cvxpy as cp

    mean = portfolio.moments()[0].to_numpy()
    x, t = cp.Variable(len(mean), nonneg=True), cp.Variable()
    tail = t + cp.sum(cp.pos(portfolio.FLOOR - returns @ x - t)) / (TAIL * len(returns))
    return cp.Problem(cp.Maximize(mean @ x), [cp.sum(x) == 1, tail <= 0]).solve(cp.CLARABEL)


def passes_of(m: Any) -> float:
    """How often a solve reads all the scenarios, adding up the parts that it reads."""
    made = []

    def make(*arguments: Any) -> TailPoints:
        made.append(TailPoints(*arguments))
        return made[-1]

    with mock.patch("pyomo_chance.compiler.means.TailPoints", make):
        solve(m)
    return sum(points.passes for points in made)


def time_portfolio(count: int, seed: int, clock: Clock) -> None:
    # A small solve first, so that neither time includes an import.
    solve(cvar_portfolio(portfolio.sample(100)))
    with_cvxpy(portfolio.sample(100))
    returns = portfolio.sample(count, seed)
    own = [timed(clock, lambda: solve(cvar_portfolio(returns)).objective) for _ in range(REPEATS)]
    lines = {"CVaR": np.median(own, axis=0), "cvxpy": timed(clock, with_cvxpy, returns)}
    table = pd.DataFrame(lines, ["objective", "seconds"]).T
    table["over CVaR"] = table["seconds"] / table.loc["CVaR", "seconds"]
    table["difference"] = table["objective"] - table.loc["CVaR", "objective"]
    show(f"Mean return under a CVaR limit, {count:,} scenarios (target: 50 times, 1e-6)", table)
    passes = passes_of(cvar_portfolio(portfolio.sample(10 * count, seed)))
    print(f"\nAt {10 * count:,} scenarios it takes {passes:.0f} passes (target: at most 100).")


def time_storage(system: Storage, clock: Clock) -> None:
    # A small solve first, so that no time includes an import.
    solve(Storage(1, 20, 4, 0).model())
    lines: dict[str, dict[str, float]] = {}
    for share in (None, *SHARES_OF_SHEDDING):
        m = system.model()
        shed = Expectation(sum(m.shed.values()))
        if share is not None:
            m.unserved = pyo.Constraint(expr=shed <= share * lines["none"]["shed"])
        found, seconds = timed(clock, solve, m)
        lines["none" if share is None else f"{share:g} times"] = {
            "objective": found.objective,
            "gap": found.gap,
            "shed": pyo.value(shed),
            "failures": found[m.no_shedding].violations,
            "seconds": seconds,
        }
    table = pd.DataFrame(lines).T
    table["over none"] = table["seconds"] / table.loc["none", "seconds"]
    show("Storage, by the limit on the expected shed energy (target: at most 2 times)", table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["portfolio", "storage"])
    parser.add_argument("--quick", action="store_true", help="use small instances")
    parser.add_argument("--zones", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds to run")
    parser.add_argument("--cpu", action="store_true", help="use CPU time, as on a busy machine")
    given = parser.parse_args()
    clock = time.process_time if given.cpu else time.perf_counter
    for seed in range(given.seeds):
        print(f"\nSeed {seed}")
        if "portfolio" in given.parts:
            time_portfolio(5_000 if given.quick else 100_000, seed, clock)
        if "storage" in given.parts:
            count, hours = (60, 48) if given.quick else (200, 168)
            time_storage(Storage(given.zones, count, hours, seed), clock)


if __name__ == "__main__":
    main()
