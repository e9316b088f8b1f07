"""The default solver beside the planner, on each family in a process of its own."""

import argparse
import importlib
import logging
import multiprocessing
import pkgutil
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ..measuring import show, timed
from .family import Family


def families() -> dict[str, Callable[[int], Family]]:
    names = (module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]))
    modules = (importlib.import_module(f"{__package__}.{n}") for n in names if n != "__main__")
    return {name: make for own in modules for name, make in getattr(own, "FAMILIES", {}).items()}


def measure(name: str, seed: int, time_limit: float | None) -> dict[str, Any]:
    # Each of the planner's solves that meets its time limit would print a warning.
    logging.getLogger("pyomo.core").setLevel(logging.ERROR)
    family, solver = families()[name](seed), pyo.SolverFactory("asm")
    m, verdicts, total = family.model(), [], 0.0
    for roll in (lambda m: None, *family.rolls):
        roll(m)
        results, seconds = timed(solver.solve, m, time_limit=time_limit)
        found, total = results.chance, total + seconds
        if found.objective is None:
            return {"auto": found.status}
        verdicts.append(family.judge(m, found) if family.reads_report else family.judge(m))
        assert verdicts[-1].risk <= family.allowed_risk + 1e-12
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    by_hand, baseline = timed(family.by_hand)
    first = next(step.seconds for step in found.history if step.best is not None)
    return {
        "by hand": f"{by_hand.objective:.7g}" if by_hand else "none",
        "seconds": baseline,
        "auto": f"{np.mean([verdict.objective for verdict in verdicts]):.7g}",
        "gap": found.gap,
        "over by hand": total / baseline,
        "first answer": first / baseline,
        "MB": megabytes,
    }


def main() -> None:
    parser, names = argparse.ArgumentParser(description=__doc__), list(families())
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--time-limit", type=float)
    given, lines = parser.parse_args(), {}
    for name in given.only:
        for seed in given.seeds:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                # A fresh process must find the function by its module's name.
                function = importlib.import_module(f"{__package__}.__main__").measure
                lines[name, seed] = pool.submit(function, name, seed, given.time_limit).result()
    show("Times are multiples of the time by hand", pd.DataFrame(lines).T)


if __name__ == "__main__":
    main()
