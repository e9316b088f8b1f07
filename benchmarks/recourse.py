"""Decomposition on the models of `two_stage`, beside the extensive form and plain LP solves."""

import argparse

import numpy as np
import pandas as pd

from .measuring import show, solve, timed
from .two_stage import Network, Staffing

STAFFING_SIZES = [(5, 10, 100), (10, 15, 500), (20, 30, 1_000), (20, 30, 10_000)]
# Buses and scenarios at which the extensive form can be proved.
PROVED_NETWORKS = [(4, 100), (6, 100), (10, 60)]


def staffing(seed: int) -> None:
    lines = {}
    for size in STAFFING_SIZES:
        plan = Staffing(*size, seed)
        found, seconds = timed(solve, m := plan.model())
        failing, one_each = timed(plan.failures, np.array([x.value for x in m.hire.values()]))
        assert failing.sum() == found[m.served].violations <= found[m.served].allowed
        lines[size] = {"objective": f"{found.objective:.2f}", "gap": found.gap, "seconds": seconds}
        lines[size]["over one LP a scenario"] = seconds / one_each
    show("Staffing, by teams, kinds of call and scenarios", pd.DataFrame(lines).T)


def network(seed: int) -> None:
    lines = {}
    for size in PROVED_NETWORKS:
        found, seconds = timed(solve, Network(*size, seed).model())
        exact, baseline = timed(solve, Network(*size, seed).model(), method="big-m", time_limit=60)
        lines[size] = {"above the extensive form": found.objective / exact.objective - 1}
        lines[size] |= {"its status": exact.status, "over its time": seconds / baseline}
    show("Capacity expansion, by buses and scenarios", pd.DataFrame(lines).T)


def growth(seed: int) -> None:
    lines = {}
    for count in (1_000, 10_000, 100_000):
        found, seconds = timed(solve, Network(10, count, seed).model())
        lines[count] = {"objective": found.objective, "gap": found.gap, "seconds": seconds}
    table = pd.DataFrame(lines).T
    show(
        "Capacity expansion on ten buses, by scenarios",
        table.assign(growth=table["seconds"] / table["seconds"].shift()),
    )


if __name__ == "__main__":
    parser, parts = argparse.ArgumentParser(description=__doc__), [staffing, network, growth]
    names = [part.__name__ for part in parts]
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    for name in given.parts:
        parts[names.index(name)](given.seed)
