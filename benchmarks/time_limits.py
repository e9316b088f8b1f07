"""This benchmark checks that `time_limit` is kept on every route, to 5% plus a second.

Compiling cannot be interrupted, so the time of a solve with no time to search is allowed too.
"""

import argparse
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Divergence, Wasserstein

from . import rare
from .catalogue import catalogue
from .large.__main__ import families
from .measuring import show, solve, timed

# A solve may end this share of its limit late.
LATE_SHARE = 0.05
# It may take so many seconds more.
LATE_SECONDS = 1.0
# This limit has passed by the time that any model is compiled.
NO_TIME = 1e-6


def with_settings(build: Callable[[], Any], **settings: Any) -> Any:
    m = build()
    for chance in m.component_data_objects(ChanceConstraint):
        for name, setting in settings.items():
            setattr(chance, name, setting)
    return m


def with_variable_probability(build: Callable[[], Any]) -> Any:
    """Each point of probability is worth one unit of cost."""
    m = build()
    m.reliability = pyo.Var(bounds=(0.8, 1))
    cost = next(m.component_data_objects(pyo.Objective, active=True))
    cost.expr -= 100 * m.reliability
    return with_settings(lambda: m, probability=m.reliability)


def models(seed: int) -> dict[str, Callable[[], Any]]:
    def large(name: str) -> Any:
        return families()[name](seed).model()

    found = {name: partial(large, name) for name in families()}
    variants = {
        "certified": partial(with_settings, confidence=0.9),
        "divergence": partial(with_settings, ambiguity=Divergence(1e-3)),
        "variable": with_variable_probability,
    }
    for name in ("warehouses", "blending", "staffing-integer", "storage-1-zone"):
        found |= {f"{name}, {kind}": partial(own, found[name]) for kind, own in variants.items()}
    found["packing, ball"] = partial(with_settings, found["packing"], ambiguity=Wasserstein(1e-2))
    found["transport, ball"] = catalogue(None, seed)["ball on transport"].build
    for risk in (0.05, 1e-6):
        found[f"supplies, risk {risk:g}"] = partial(rare.supplies().model, risk)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(models(0)))
    parser.add_argument("--limits", nargs="+", type=float, default=[3.0, 8.0])
    parser.add_argument("--seed", type=int, default=0)
    given, lines = parser.parse_args(), {}
    # Each solve without an answer would print a warning.
    logging.getLogger("pyomo.chance").setLevel(logging.ERROR)
    for name, build in models(given.seed).items():
        if given.only and name not in given.only:
            continue
        compiling = timed(solve, build(), time_limit=NO_TIME)[1]
        for limit in given.limits:
            found, seconds = timed(solve, build(), time_limit=limit)
            allowed = max(limit, compiling) * (1 + LATE_SHARE) + LATE_SECONDS
            lines[name, limit] = {
                "compiling": compiling,
                "seconds": seconds,
                "is on time": seconds <= allowed,
                "has an answer": found.objective is not None,
            }
    show("By model and time limit", pd.DataFrame(lines).T)


if __name__ == "__main__":
    main()
