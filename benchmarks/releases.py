"""This checkout beside another, such as the last release, on one instance of each family.

Each runs in a process of its own, and both solve the same instance at the same time.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def _use(checkout: str) -> None:
    """Import the package from there, and the benchmarks from here."""
    sys.path.insert(0, checkout)
    import pyomo_chance

    sys.path.pop(0)
    assert Path(pyomo_chance.__file__).is_relative_to(checkout)


def _measure(name: str, data: Path | None, seed: int) -> tuple[float, ...]:
    from .catalogue import catalogue, measure

    return tuple(measure(catalogue(data, seed)[name]))


def main() -> None:
    import pandas as pd

    from .catalogue import Result, beside, catalogue
    from .measuring import show

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--data", type=Path, help="the folder of public instances")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the families' names")
    given, context = parser.parse_args(), multiprocessing.get_context("spawn")
    checkouts = Path(__file__).parent.parent.resolve(), given.other.resolve()
    pools = [ProcessPoolExecutor(1, context, _use, (str(folder),)) for folder in checkouts]
    lines = {}
    for name in catalogue(given.data):
        if any(word in name for word in given.only):
            futures = [pool.submit(_measure, name, given.data, given.seed) for pool in pools]
            lines[name] = beside(*(Result(*future.result()) for future in futures))
    show(f"Beside {given.other}", pd.DataFrame(lines).T.round(4))


if __name__ == "__main__":
    main()
