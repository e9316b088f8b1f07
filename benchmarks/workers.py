"""Solves with recourse are timed on one core, on two cores and on two Dask workers."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from . import smps
from .large.storage import storage
from .measuring import show, solve, timed

# The cores and the Dask workers of each setting.
SETTINGS = {"one core": (1, 0), "two cores": (2, 0), "two Dask workers": (2, 2)}
# Classic problems with slow scenarios: a degenerate linear program, and an integer one.
CLASSIC = ["ssn", "sslp_10_50_100"]


def model_of(name: str, data: Path) -> Any:
    if name in CLASSIC:
        return smps.read(data / name, 1_000).model()
    return storage(3, 0, 200, 168).model()


def measure(cores: int, workers: int, name: str, data: Path) -> dict[str, Any]:
    """It narrows its own process to so many cores, which needs Linux."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    with ExitStack() as stack:
        if workers:
            from distributed import Client, LocalCluster

            cluster = LocalCluster(
                n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            )
            stack.enter_context(Client(stack.enter_context(cluster)))
        # A small solve first, so that no setting pays for its imports.
        solve(storage(1, 0, 100, 168).model())
        found, seconds = timed(solve, model_of(name, data))
    return {"objective": repr(found.objective), "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the classic problems")
    given = parser.parse_args()
    for name in ["storage-3-zones", *(CLASSIC if given.data else ())]:
        lines = {}
        for label, setting in SETTINGS.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                lines[label] = pool.submit(measure, *setting, name, given.data).result()
        table = pd.DataFrame(lines).T
        table["speed-up"] = table["seconds"].iloc[0] / table["seconds"]
        show(f"{name}, by where its scenarios are solved", table)
        assert table["objective"].nunique() == 1


if __name__ == "__main__":
    main()
