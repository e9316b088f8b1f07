"""The gap that `auto` reports, and the time that its bounds add, by family."""

import argparse
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from pyomo_chance.methods.auto.proof import Bounds

from . import instances, planning
from .measuring import show, solve, timed


def synthetic() -> list[instances.Instance]:
    def transport():
        return instances.transport(*instances.synthetic_transport(100_000, 0, 5_000))

    def lot_sizing():
        return planning.LotSizing(np.random.default_rng(0)).model()

    return [
        instances.Instance("transport, N = 100,000", "", transport),
        instances.Instance("lot sizing", "", lot_sizing),
        *instances.portfolios(samples=1),
    ]


def measured(instance: instances.Instance) -> tuple[str, float, float]:
    spent, run = [], Bounds.run

    def clocked(*given) -> None:
        started = time.perf_counter()
        try:
            run(*given)
        finally:  # A move that has used up its work ends by an exception.
            spent.append(time.perf_counter() - started)

    with patch.object(Bounds, "run", clocked):
        found, seconds = timed(solve, instance.build())
    is_both = instance.family == "binary knapsack" and "multi" in instance.name
    return (
        "joint " * is_both + instance.family,
        100 * found.gap,
        sum(spent) / (seconds - sum(spent)),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public instances")
    folder = parser.parse_args().data
    chosen = [*(instances.public(folder) if folder else ()), *synthetic()]
    table = pd.DataFrame(map(measured, chosen), columns=["family", "gap, %", "added time"])
    show("The reported gap", table.groupby("family", sort=False).agg(["size", "mean", "max"]))
