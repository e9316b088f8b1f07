"""Each move and each special case is switched off in turn, on the families that use it."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import pandas as pd

from pyomo_chance.formulations import bigm
from pyomo_chance.methods.auto import default, neighbourhood, reallocation
from pyomo_chance.methods.kinds.decomposition import Decomposition
from pyomo_chance.methods.move import Move
from pyomo_chance.scenarios.recent_tail import RecentTail
from pyomo_chance.scenarios.screen import Screen
from pyomo_chance.search import band_rows

from .catalogue import Result, beside, catalogue, measure
from .measuring import show


class Switch(NamedTuple):
    """A function that is replaced, and one whose call shows that it would have mattered."""

    owner: Any
    name: str
    replacement: Any
    witness: str | None = None


def switches() -> dict[str, Switch]:
    moves = {name: move for name, move in vars(default).items() if isinstance(move, type)}
    found = {
        name: Switch(move, "applies", lambda self, context: False, witness="run")
        for name, move in moves.items()
        if issubclass(move, Move) and move is not Move and not move.is_essential
    }
    near_boundary = neighbourhood.solve_near_boundary
    return found | {
        "narrowing": Switch(default, "narrowed", lambda whole, x, before: whole),
        "rebalancing": Switch(reallocation, "rebalance", lambda pool, point: point),
        "row risks": Switch(
            neighbourhood,
            "solve_with_row_risks",
            lambda part, best, nodes: near_boundary(part, best, 5, nodes),
        ),
        "recent tail": Switch(
            RecentTail, "at", lambda t, x, exact=False: (t._chance, t._chance.worst(x, t._mass))
        ),
        "screen": Switch(Screen, "_follow", lambda self, x: None),
        "band within budget": Switch(band_rows, "_within_budget", lambda search, band, x: x),
        "band calibration": Switch(band_rows, "_calibrated", lambda part, whole, x: part),
        "M from peers": Switch(bigm, "limits_from_peers", lambda own, *_: own[:, 0] + float("inf")),
        "giving up to save": Switch(Decomposition, "_save", lambda self, x: None),
    }


def baseline(data: Path | None, family: str) -> tuple[Result, set[str]]:
    used: set[str] = set()

    def watched(name: str, switch: Switch) -> Any:
        original = getattr(switch.owner, switch.witness or switch.name)

        def call(*given: Any, **keywords: Any) -> Any:
            if switch.witness is None or type(given[0]) is switch.owner:
                used.add(name)
            result = original(*given, **keywords)
            if name == "narrowing" and result is given[0]:
                used.discard(name)
            return result

        return patch.object(switch.owner, switch.witness or switch.name, call)

    with ExitStack() as stack:
        for name, switch in switches().items():
            stack.enter_context(watched(name, switch))
        return measure(catalogue(data)[family]), used


def without(data: Path | None, job: tuple[str, str]) -> Result:
    switch = switches()[job[0]]
    with patch.object(switch.owner, switch.name, switch.replacement):
        return measure(catalogue(data)[job[1]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public instances")
    parser.add_argument("--only", nargs="+", default=list(switches()), help="what to switch off")
    parser.add_argument("--workers", type=int, default=1)
    given = parser.parse_args()
    families = list(catalogue(given.data))
    with ProcessPoolExecutor(given.workers) as pool:
        found = dict(zip(families, pool.map(partial(baseline, given.data), families), strict=True))
        for name in given.only:
            # One family on which it wins is enough, so the quick ones come first.
            users = [family for family in families if name in found[family][1]]
            users.sort(key=lambda family: found[family][0].seconds)
            lines = {}
            for first in range(0, len(users), given.workers):
                jobs = [(name, family) for family in users[first : first + given.workers]]
                for job, result in zip(
                    jobs, pool.map(partial(without, given.data), jobs), strict=True
                ):
                    lines[job[1]] = beside(result, found[job[1]][0])
                if any(map(_is_a_loss, lines.values())):
                    break
            verdict = "it wins" if any(map(_is_a_loss, lines.values())) else "it wins nowhere"
            show(f"Without {name}: {verdict}", pd.DataFrame(lines).T.round(3))


def _is_a_loss(line: dict[str, float]) -> bool:
    """Beyond what a release may lose of the objective, or beyond the noise of the clock."""
    return (
        line["objective lost, %"] > 0.02 or line["gap added, %"] > 0.1 or line["time ratio"] > 1.3
    )


if __name__ == "__main__":
    main()
