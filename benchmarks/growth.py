"""This benchmark checks that time and memory grow no faster than the model.

It makes one size at a time ten times as large, on a synthetic joint constraint whose rows each use
few of the features and few of the variables. It fails if a step grows clearly more than tenfold.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.compiler.sources import Sampling
from pyomo_chance.compiler.survey import Survey
from pyomo_chance.search.mean_rows import mean_row

from .measuring import peak_bytes, show, solve, timed

SIZES = {"rows": 100, "features": 200, "variables": 100, "scenarios": 1_000}
TERMS_IN_A_ROW = 20
# Memory is counted exactly, so it gets little room above tenfold.
MOST_MEMORY_GROWTH = 13
# Time also grows when the data leaves the processor's cache. A quadratic step would give 100.
MOST_TIME_GROWTH = 35


def model(rows: int, features: int, variables: int, scenarios: int) -> Any:
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(variables), bounds=(0, 1))
    m.yields = RandomParam(range(features), samples=rng.gamma(4, 0.25, (scenarios, features)))
    m.cost = pyo.Objective(expr=sum(rng.uniform(1, 2) * x for x in m.x.values()))
    places = np.arange(rows * TERMS_IN_A_ROW).reshape(rows, -1)
    pairs = np.stack([places % features, rng.permuted(places) % variables], axis=2).tolist()
    supplies = [sum(m.yields[f] * m.x[v] for f, v in row) for row in pairs]
    m.enough = ChanceConstraint(expr=[supply >= 1 for supply in supplies], probability=0.95)
    return m


def steps_on(m: Any) -> dict[str, Callable[[], Any]]:
    """The steps that every search repeats."""

    def compiled() -> Any:
        survey = Survey(m)
        return compile_model(survey, survey.sources(Sampling()), 1e-6).problem

    problem = compiled()
    chance, x = problem.chances[0], np.full(problem.program.size, 0.08)
    tail = chance.worst(x, chance.budget).within(chance.budget)
    return {
        "compile": compiled,
        "pass": lambda: problem.violated(x),
        "recount": lambda: chance.recount(x, 1e-6),
        "write rows": lambda: chance.rows(*chance.all_rows(tail.scenarios)),
        "mean row": lambda: mean_row(chance, x, tail),
    }


def measure(sizes: dict[str, int], solves: bool) -> pd.DataFrame:
    m, lines = model(**sizes), {}
    for name, step in steps_on(m).items():
        lines[name] = {"time": min(timed(step)[1] for _ in range(3)), "memory": peak_bytes(step)}
    if solves:
        lines["auto"] = {"time": timed(solve, m)[1], "memory": peak_bytes(solve, model(**sizes))}
    return pd.DataFrame(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solve", action="store_true", help="also show whole solves")
    solves = parser.parse_args().solve
    base = measure(SIZES, solves)
    larger = {name: measure(SIZES | {name: 10 * size}, solves) for name, size in SIZES.items()}
    growth = pd.concat({name: table / base for name, table in larger.items()})
    show("Growth at ten times the size", growth.round(1))
    # A whole solve is only shown, since the solver underneath need not be linear.
    worst = growth.drop(columns="auto", errors="ignore").max(axis=1).groupby(level=1).max()
    if worst["time"] > MOST_TIME_GROWTH or worst["memory"] > MOST_MEMORY_GROWTH:
        raise SystemExit("A step grows faster than the model.")


if __name__ == "__main__":
    main()
