"""The classic two-stage test problems are solved beside one warm-started solve a scenario.

The folder has their SMPS files, which are not part of this project.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import smps
from .measuring import show, solve, timed

PROBLEMS = ["baa99-20", "20", "storm", "ssn", "sslp_5_25_100", "sslp_10_50_100", "sslp_10_50_1000"]
# The cap on the recourse's cost is this quantile of that cost without a cap, so that it binds.
CAP_QUANTILE = 0.85
CAP_PROBABILITY = 0.9


def measure(
    problem: smps.Smps, cap: float | None = None, **options: Any
) -> tuple[dict[str, Any], np.ndarray | None]:
    """A line of the table, and each scenario's cost as it is recounted."""
    found, seconds = timed(solve, m := problem.model(cap, CAP_PROBABILITY), **options)
    line = {"status": found.status, "gap": found.gap, "seconds": seconds}
    if found.objective is None:
        return line, None
    x = np.array([member.value or 0.0 for member in m.x.values()])
    (first, costs), one_pass = timed(problem.costs_at, x)
    recounted = first + problem.weights @ costs
    assert np.isclose(recounted, found.objective, rtol=1e-4)
    if cap is not None:
        assert problem.weights @ (costs <= cap + 1e-6 * (1 + abs(cap))) >= CAP_PROBABILITY - 1e-9
    return line | {"objective": f"{recounted:.8g}", "over one pass": seconds / one_pass}, costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", default=PROBLEMS)
    parser.add_argument("--scenarios", nargs="+", type=int, default=[1_000])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--capped", action="store_true", help="also cap the recourse's cost")
    parser.add_argument("--time-limit", type=float)
    given, lines = parser.parse_args(), {}
    for name in given.only:
        for count in given.scenarios:
            problem = smps.read(given.data / name, count, given.seed)
            key = name, len(problem.samples)
            lines[(*key, "none")], costs = measure(problem, time_limit=given.time_limit)
            if given.capped and costs is not None:
                cap = float(np.quantile(costs, CAP_QUANTILE))
                lines[(*key, f"{cap:.6g}")] = measure(problem, cap, time_limit=given.time_limit)[0]
    show("By problem, scenarios and cap on the recourse's cost", pd.DataFrame(lines).T)


if __name__ == "__main__":
    main()
