"""OpenTURNS, as an independent peer, estimates the risk of the frame in the notebook."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot

from pyomo_chance import validate

from .measuring import show, solve, timed

NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "9-structure.ipynb"


def notebook_names() -> dict[str, Any]:
    """What the cells that are tagged "model" define, so that the frame is stated only once."""
    names: dict[str, Any] = {}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if "model" in cell["metadata"].get("tags", ()):
            exec("".join(cell["source"]), names)
    return names


def peer_estimate(
    names: dict[str, Any], capacities: dict[str, float], directions: int
) -> tuple[float, float]:
    """Directional sampling, which shares no step with ours. Returns the risk and its error."""
    wind, snow, steel = (names[name].kwds for name in ("WIND", "SNOW", "STEEL"))
    strength = ot.LogNormal(np.log(steel["scale"]), steel["s"])
    marginals = [ot.Gumbel(own["scale"], own["loc"]) for own in (wind, snow)] + [strength] * 2
    inputs = ["wind", "snow", "column", "beam"]
    moments = (f"({name} * {capacities[name]!r})" for name in inputs[2:])
    ratios = [
        f"({h!r} * wind + {v!r} * snow) / ({c} * {{0}} + {b} * {{1}})"
        for h, v, c, b in names["MECHANISMS"].values()
    ]
    worst = ot.SymbolicFunction(inputs, [f"max({', '.join(ratios)})".format(*moments)])
    output = ot.CompositeRandomVector(worst, ot.RandomVector(ot.JointDistribution(marginals)))
    sampling = ot.DirectionalSampling(ot.ThresholdEvent(output, ot.Greater(), 1.0))
    sampling.setMaximumOuterSampling(directions)
    sampling.setMaximumCoefficientOfVariation(0.0)
    sampling.run()
    result = sampling.getResult()
    return result.getProbabilityEstimate(), result.getStandardDeviation()


def compared(names: dict[str, Any], risk: float, directions: int) -> dict[str, float]:
    m = names["frame"](risk)
    own = solve(m)[m.stands]
    capacities = {name: float(variable.value) for name, variable in m.capacity.items()}
    checks, check_seconds = timed(validate, m)
    (peer, peer_error), peer_seconds = timed(peer_estimate, names, capacities, directions)
    difference = (own.estimated_risk - peer) / np.hypot(own.standard_error, peer_error)
    return {
        "the report's risk": own.estimated_risk,
        "the report's standard error": own.standard_error,
        "OpenTURNS's risk": peer,
        "OpenTURNS's standard error": peer_error,
        "their difference in standard errors": difference,
        "OpenTURNS's seconds": peer_seconds,
        "validate's risk": checks[m.stands].violation_rate,
        "validate's standard error": checks[m.stands].standard_error,
        "validate's seconds": check_seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--risks", nargs="+", type=float, default=(1e-4, 1e-6, 1e-9))
    parser.add_argument("--directions", type=int, default=300_000)
    given, names = parser.parse_args(), notebook_names()
    table = {f"{risk:g}": compared(names, risk, given.directions) for risk in given.risks}
    show("A frame designed for each risk", table)


if __name__ == "__main__":
    main()
