"""Two classic problems are solved here and by mpi-sppy (`pip install mpi-sppy`), all on HiGHS.

mpi-sppy builds one Pyomo model a scenario. Every time includes building the models, and each of its
methods runs in a process of its own, which is ended at the time limit. Its L-shaped method
also needs MPI (`pip install mpi4py mpich`).
"""

import argparse
import multiprocessing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from . import smps
from .measuring import show, solve, timed

SOLVER = "highs"
# No scenario of these problems costs less. Its L-shaped method needs such a bound to start from.
LOWEST_COST = -1e8


def scenario_model(name: str, problem: smps.Smps) -> Any:
    from mpisppy.utils import sputils

    m, s = pyo.ConcreteModel(), int(name.removeprefix("scenario"))
    sides = dict(zip(problem.random_rows, problem.samples[s].tolist(), strict=True))
    first, later = problem.write(m, pyo.Var, sides)
    m.cost = pyo.Objective(expr=first + later)
    sputils.attach_root_node(m, first, [m.x])
    m._mpisppy_probability = float(problem.weights[s])
    return m


def _arguments(problem: smps.Smps) -> dict[str, Any]:
    return {
        "all_scenario_names": [f"scenario{s}" for s in range(len(problem.samples))],
        "scenario_creator": scenario_model,
        "scenario_creator_kwargs": {"problem": problem},
    }


def by_auto(problem: smps.Smps) -> float:
    return float(solve(problem.model()).objective)


def by_extensive_form(problem: smps.Smps) -> float:
    from mpisppy.opt.ef import ExtensiveForm

    form = ExtensiveForm({"solver": SOLVER}, **_arguments(problem))
    form.solve_extensive_form()
    return float(form.get_objective_value())


def by_l_shaped(problem: smps.Smps) -> float:
    from mpisppy.opt.lshaped import LShapedMethod

    arguments = _arguments(problem)
    lowest = dict.fromkeys(arguments["all_scenario_names"], LOWEST_COST / len(problem.samples))
    options = {"root_solver": SOLVER, "sp_solver": SOLVER, "valid_eta_lb": lowest}
    method = LShapedMethod(options | {"max_iter": 1_000, "verbose": False}, **arguments)
    method.lshaped_algorithm()
    first, costs = problem.costs_at(np.array([member.value for member in method.root_vars]))
    return float(first + problem.weights @ costs)


METHODS = {
    "auto": by_auto,
    "mpi-sppy, extensive form": by_extensive_form,
    "mpi-sppy, L-shaped": by_l_shaped,
}


def measure(method: str, stem: Path, count: int) -> dict[str, Any]:
    try:
        objective, seconds = timed(METHODS[method], smps.read(stem, count))
    except Exception as error:
        return {"failure": repr(error)[:150]}
    return {"objective": f"{objective:.8g}", "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", default=["baa99-20", "20"])
    parser.add_argument("--scenarios", type=int, default=200)
    parser.add_argument("--time-limit", type=float, default=300.0)
    given, lines = parser.parse_args(), {}
    for name in given.only:
        for method in METHODS:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                job = pool.apply_async(measure, (method, given.data / name, given.scenarios))
                job.wait(given.time_limit)
                lines[name, method] = job.get() if job.ready() else {"failure": "out of time"}
    show(f"On {given.scenarios} scenarios", pd.DataFrame(lines).T)


if __name__ == "__main__":
    main()
