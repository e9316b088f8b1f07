"""One solve with recourse is timed on one core, on two cores and on two Dask workers."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any

import pandas as pd

from .large.storage import storage
from .measuring import show, solve, timed

# The cores and the Dask workers of each setting.
SETTINGS = {"one core": (1, 0), "two cores": (2, 0), "two Dask workers": (2, 2)}


def measure(cores: int, workers: int, zones: int, count: int, hours: int) -> dict[str, Any]:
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
        solve(storage(zones, 0, 60, 24).model())
        found, seconds = timed(solve, storage(zones, 0, count, hours).model())
    return {"objective": repr(found.objective), "seconds": seconds}


def main() -> None:
    parser, lines = argparse.ArgumentParser(description=__doc__), {}
    parser.add_argument("--zones", type=int, default=1)
    parser.add_argument("--scenarios", type=int, default=1_000)
    parser.add_argument("--hours", type=int, default=168)
    given = parser.parse_args()
    for name, setting in SETTINGS.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            job = pool.submit(measure, *setting, given.zones, given.scenarios, given.hours)
            lines[name] = job.result()
    table = pd.DataFrame(lines).T
    table["speed-up"] = table["seconds"].iloc[0] / table["seconds"]
    show("Storage, by where its scenarios are solved", table)
    assert table["objective"].nunique() == 1


if __name__ == "__main__":
    main()
