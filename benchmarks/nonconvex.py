"""Three nonconvex limits with a known optimum, on the default solver and on a nonlinear one.

The nonlinear solver runs in another checkout if one is given, such as the last release.
"""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

# The least sum of the two dimensions at which each limit holds with the probability of 3 sigma.
_OPTIMUM = 6.7275


def _cpu_seconds() -> float:
    """With those of child processes, in which a solver may run."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def _measure(checkout: Path, solver: str, seed: int) -> dict[str, Any]:
    # The package comes from that checkout, and the benchmarks from this one.
    sys.path.insert(0, str(checkout))
    import pyomo_chance

    sys.path.pop(0)
    assert Path(pyomo_chance.__file__).is_relative_to(checkout)
    from .large.structures import three_limits
    from .measuring import solve

    family = three_limits(seed)
    m, before = family.model(), _cpu_seconds()
    solve(m, solver=solver, seed=seed)
    seconds, verdict = _cpu_seconds() - before, family.judge(m)
    return {
        "objective": verdict.objective,
        "% over the optimum": 100 * (verdict.objective / _OPTIMUM - 1),
        "largest risk": verdict.risk,
        "CPU seconds": seconds,
    }


def _in_a_fresh_process(checkout: Path, solver: str, seed: int) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, checkout.resolve(), solver, seed).result()


def main() -> None:
    import pandas as pd

    from .measuring import show

    here, parser = Path(__file__).parent.parent, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--other", type=Path, default=here, help="the folder of another checkout")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    given, lines = parser.parse_args(), {}
    for seed in given.seeds:
        ours = _in_a_fresh_process(here, "highs", seed)
        theirs = _in_a_fresh_process(given.other, "pounce", seed)
        share = ours["CPU seconds"] / theirs["CPU seconds"]
        lines[seed, "default"] = {**ours, "share of pounce's time": share}
        lines[seed, "pounce"] = theirs
    show(f"Three limits, beside pounce in {given.other}", pd.DataFrame(lines).T)


if __name__ == "__main__":
    main()
