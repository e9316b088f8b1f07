"""One instance of each benchmark family, for the comparisons that run over all of them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import Wasserstein
from pyomo_chance.examples import portfolio

from . import industrial, instances
from .measuring import solve, timed
from .two_stage import Network, Staffing


class Entry(NamedTuple):
    build: Callable[[], Any]
    options: dict[str, Any] = {}  # noqa: RUF012 (it is only read)


class Result(NamedTuple):
    """The objective is minimised, and infinite without an answer."""

    objective: float
    gap: float
    seconds: float


def catalogue(data: Path | None, seed: int = 0) -> dict[str, Entry]:
    def stocks(count: int, draw: Any = portfolio.sample, **keywords: Any) -> Any:
        return portfolio.build(draw(count, seed), **keywords)

    def transport(count: int, ambiguity: Any = None) -> Any:
        m = instances.transport(*instances.synthetic_transport(count, seed, count // 20))
        m.service.ambiguity = ambiguity
        return m

    def ball(count: int, radius: float, norm: float) -> Entry:
        return Entry(
            partial(stocks, count, probability=0.95, ambiguity=Wasserstein(radius, norm=norm))
        )

    def planning(family: Callable[..., Any]) -> Any:
        return family(np.random.default_rng(seed)).model()

    entries = {name: Entry(partial(planning, plan)) for name, plan in industrial.FAMILIES.items()}
    entries |= {
        "portfolio, 10^4": Entry(partial(stocks, 10_000)),
        "heavy-tailed portfolio, 10^4": Entry(partial(stocks, 10_000, instances.heavy_tailed)),
        "portfolio, 10^6": Entry(partial(stocks, 10**6)),
        "portfolio, 10^6, asm-1": Entry(partial(stocks, 10**6), {"method": "asm-1"}),
        "portfolio, 10^5, cvar": Entry(partial(stocks, 10**5), {"method": "cvar"}),
        "portfolio, 10^5, certified": Entry(
            partial(stocks, 10**5, probability=0.95, confidence=0.999)
        ),
        "portfolio, highest probability": Entry(lambda: _most_reliable(stocks(10**5))),
        "integer portfolio, 10^5": Entry(partial(stocks, 10**5, lots=instances.LOTS)),
        "transport, 10^5": Entry(partial(transport, 10**5)),
        "ball, radius 1e-5, 10^5": ball(10**5, 1e-5, 2),
        "ball, radius 0.001, 10^5": ball(10**5, 1e-3, 1),
        "ball, 200 scenarios": ball(200, 1e-4, 1),
        "ball on transport": Entry(partial(transport, 100, Wasserstein(30))),
        "staffing, 500": Entry(lambda: Staffing(10, 15, 500).model()),
        "staffing, 1,000": Entry(lambda: Staffing(20, 30, 1_000).model()),
        "capacity expansion, 1,000": Entry(lambda: Network(10, 1_000).model()),
    }
    for instance in instances.public(data) if data else ():
        entries.setdefault(f"public {instance.family}", Entry(instance.build))
    if data:
        entries["public knapsack, big-m"] = Entry(
            entries["public knapsack"].build, {"method": "big-m"}
        )
        entries["probportfolio, 10 s"] = Entry(
            entries["public probportfolio"].build, {"time_limit": 10}
        )
    return entries


def _most_reliable(m: Any) -> Any:
    gain = next(m.component_data_objects(pyo.Objective))
    gain.deactivate()
    m.enough = pyo.Constraint(expr=gain.expr >= 1.19)
    m.p = pyo.Var(bounds=(0, 1))
    m.floor.probability, m.most = m.p, pyo.Objective(expr=m.p, sense=pyo.maximize)
    return m


def measure(entry: Entry) -> Result:
    """A solve that is short enough for noise to matter is timed three times."""
    runs = [timed(solve, m := entry.build(), **entry.options)]
    if runs[0][1] < 1:
        runs += [timed(solve, entry.build(), **entry.options) for _ in range(2)]
    found, sense = runs[0][0], next(m.component_data_objects(pyo.Objective, active=True)).sense
    objective = np.inf if found.objective is None else int(sense) * found.objective
    return Result(objective, np.nan if found.gap is None else found.gap, min(s for _, s in runs))


def beside(result: Result, baseline: Result) -> dict[str, float]:
    loss = (result.objective - baseline.objective) / abs(baseline.objective)
    return {
        "objective lost, %": 100 * loss,
        "gap added, %": 100 * (result.gap - baseline.gap),
        "time ratio": result.seconds / baseline.seconds,
        "seconds": result.seconds,
    }
