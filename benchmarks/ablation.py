"""Each move and each special case is switched off in turn, on the families that use it."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import pandas as pd

from pyomo_chance.formulations import bigm
from pyomo_chance.methods.auto import default, neighbourhood, reallocation
from pyomo_chance.methods.kinds import decomposition
from pyomo_chance.methods.move import Move
from pyomo_chance.scenarios.float32_filter import Float32Filter
from pyomo_chance.scenarios.recent_tail import RecentTail
from pyomo_chance.scenarios.screen import Screen
from pyomo_chance.search import band_rows

from . import ambiguity, instances
from .catalogue import Entry, Result, beside, catalogue, measure
from .large.__main__ import families as large_families
from .measuring import show
from .two_stage import Purchases

# A release may lose this much of the objective, in percent.
OBJECTIVE_LOSS = 0.02
# A bound that is weaker by this much, in percent, would be noticed in a report.
GAP_ADDED = 0.1
# Two runs of the same code seldom differ by more than this factor, so many times in a row.
NOISE_OF_THE_CLOCK = 1.2
REPEATS = 2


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
            lambda part, best, nodes, *_: near_boundary(part, best, 5, nodes),
        ),
        "recent tail": Switch(
            RecentTail, "at", lambda t, x, exact=False: (t._chance, t._chance.worst(x, t._mass))
        ),
        "screen": Switch(Screen, "_follow", lambda self, x: None),
        "float32 filter": Switch(Float32Filter, "violated", lambda self, values: None),
        "band within budget": Switch(band_rows, "_within_budget", lambda search, band, x: x),
        "M from peers": Switch(bigm, "limits_from_peers", lambda own, *_: own[:, 0] + float("inf")),
        "giving up to save": Switch(decomposition, "spend_on_savings", lambda *_: None),
    }


@cache
def entries(data: Path | None) -> dict[str, Entry]:
    """The catalogue, and the further instances that some moves were written for."""
    found = catalogue(data)
    for instance in [*instances.portfolios(), *(instances.public(data) if data else ())]:
        found[f"{instance.family}: {instance.name}"] = Entry(instance.build)
    for name, m, _ in ambiguity.small_models():
        found[f"ball on {name}"] = Entry(m.clone)
    # On this sample the first finish is a dead end.
    found["grid-300-joint, seed 1"] = catalogue(None, seed=1)["grid-300-joint"]
    found["purchases at random prices"] = Entry(Purchases(2_000).model)
    for name, family in large_families().items():
        if "rolling" not in name:
            found[f"large {name}"] = Entry(lambda family=family: family(0).model())
    return found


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
        return measure(entries(data)[family]), used


def without(data: Path | None, job: tuple[str, str, Result]) -> dict[str, float]:
    """What the family loses when the switch is off, beside its baseline."""
    name, family, usual = job
    switch, entry = switches()[name], entries(data)[family]

    def measure_without() -> Result:
        with patch.object(switch.owner, switch.name, switch.replacement):
            return measure(entry)

    line = beside(measure_without(), usual)
    # The clock is noisy, so a loss of time counts only if it comes again side by side.
    for _ in range(REPEATS):
        if line["time ratio"] > NOISE_OF_THE_CLOCK:
            again = measure_without().seconds / measure(entry).seconds
            line["time ratio"] = min(line["time ratio"], again)
    return line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public instances")
    parser.add_argument("--only", nargs="+", default=list(switches()), help="what to switch off")
    parser.add_argument("--workers", type=int, default=1)
    given = parser.parse_args()
    families = list(entries(given.data))
    with ProcessPoolExecutor(given.workers) as pool:
        found = dict(zip(families, pool.map(partial(baseline, given.data), families), strict=True))
        for name in given.only:
            # One family on which it wins is enough, so the quick ones come first.
            users = [family for family in families if name in found[family][1]]
            users.sort(key=lambda family: found[family][0].seconds)
            lines = {}
            for first in range(0, len(users), given.workers):
                some = users[first : first + given.workers]
                jobs = [(name, family, found[family][0]) for family in some]
                lines |= zip(some, pool.map(partial(without, given.data), jobs), strict=True)
                if any(map(_is_a_loss, lines.values())):
                    break
            verdict = "it wins" if any(map(_is_a_loss, lines.values())) else "it wins nowhere"
            verdict = verdict if users else "no family uses it"
            show(f"Without {name}: {verdict}", pd.DataFrame(lines).T.round(3))


def _is_a_loss(line: dict[str, float]) -> bool:
    is_worse = line["objective lost, %"] > OBJECTIVE_LOSS or line["gap added, %"] > GAP_ADDED
    return is_worse or line["time ratio"] > NOISE_OF_THE_CLOCK


if __name__ == "__main__":
    main()
