"""`choose_radius` finds the smallest radius whose answers keep their risk on unseen scenarios."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..compiler.model import Compiled, compile_model
from ..compiler.sources import Sources
from ..compiler.survey import Survey
from ..data.joining import select
from ..errors import OptionError, warn
from ..guarantees.binomial import clopper_pearson
from ..modeling.ambiguity import Divergence, Wasserstein
from ..solving.engine import execute_one
from ..solving.fresh import recourse_at
from ..solving.gate import report_of
from ..solving.options import Options
from ..solving.planning import prepare
from ..solving.recount import count_all
from ..solving.serial import series_of
from ..solving.stated import compile_on_samples
from .jobs import run_all
from .studies import at_radius, checked_radii, set_with_radius

# The default radii are 0 and these multiples of a radius that is large for the data.
_MULTIPLES = np.geomspace(0.003, 1, 9)


@dataclass(frozen=True, eq=False, repr=False)
class RadiusChoice:
    """What `choose_radius` found."""

    #: The radius; None if none of those tried kept the risk.
    radius: float | None
    #: The constraint's set with that radius, ready to be assigned to its `ambiguity`.
    ambiguity: Wasserstein | Divergence | None
    #: The risk that the constraint allows.
    limit: float
    #: A line for each `radius`, with the number of folds `solved`, their mean `objective`, the
    #: `held_out_risk` and its limit `held_out_upper`.
    table: Any

    def __repr__(self) -> str:
        chosen = "No radius" if self.ambiguity is None else str(self.ambiguity)
        return f"{chosen} keeps the risk of {self.limit:g}.\n{self.table.to_string(index=False)}"


def choose_radius(
    model: Any,
    constraint: Any,
    radii: Iterable[float] | None = None,
    *,
    folds: int = 5,
    confidence: float = 0.8,
    executor: Executor | None = None,
    **options: Any,
) -> RadiusChoice:
    """Choose the radius of a `Wasserstein` or `Divergence` set by cross-validation.

    For each radius the model is solved without each fold in turn, and failures are counted on the
    fold that was left out. The choice is the smallest radius at which the upper limit of that risk
    is within the constraint's. It is an estimate, and no guarantee. The model is only read.

    Args:
        constraint: A chance constraint with such a set. The members of an indexed one get the same
            radius, and their risks are pooled.
        radii: By default ten, which follow the spread of the data.
        folds: They are random, or consecutive stretches of a time series.
        confidence: Of the upper limit. A higher one chooses a larger radius.
        executor: As for `frontier`.
        **options: The solver's options.
    """
    import pandas as pd

    settings, survey = Options.of(options), Survey(model)
    whole = compile_on_samples(survey, settings)
    varied = survey.numbers_of(constraint)
    shape = set_with_radius(whole.declared[varied[0]])
    count, limit = _count_and_limit(whole, varied)
    if not (isinstance(folds, numbers.Integral) and 2 <= int(folds) <= count):
        raise OptionError(f"folds is {folds!r}, but must be a whole number from 2 to {count:,}.")
    if not (isinstance(confidence, float) and 0 < confidence < 1):
        raise OptionError(f"confidence is {confidence!r}, but must be a fraction in (0, 1).")
    levels = _default_radii(whole, varied, limit) if radii is None else checked_radii(radii)
    levels = sorted(set(levels))
    series = series_of(whole, varied[0], limit)
    order = np.arange(count) if series else np.random.default_rng(settings.seed).permutation(count)
    parts = np.array_split(order, folds)
    quiet = replace(settings, progress=False, scenarios=None)
    trained = [_without(survey, whole, part, count, quiet) for part in parts]
    variants = [at_radius(own, varied, radius) for radius in levels for own in trained]
    tasks = [prepare(survey, variant, quiet) for variant in variants]
    outcomes = run_all(execute_one, [(task,) for task in tasks], executor, settings.progress)

    weights = whole.declared[varied[0]].table.weights
    weights = np.full(count, 1 / count) if weights is None else weights
    lines = []
    for first in range(0, len(tasks), folds):
        objectives, failing = [], np.zeros(count)
        for i, part in enumerate(parts, first):
            report = report_of(variants[i], tasks[i], outcomes[i])
            point = outcomes[i].point
            if report.objective is not None and point is not None:
                objectives.append(report.objective)
                failing[part] = _failures(whole, varied, point.x, quiet)[part]
        line = {"radius": levels[first // folds], "solved": len(objectives)}
        if len(objectives) == folds:
            # Weights and dependence both leave fewer effective scenarios.
            worth = 1 / (weights @ weights)
            risk = min(float(weights @ failing), 1.0)
            worth *= (
                series.effective_count(np.flatnonzero(failing), count, confidence) / count
                if series
                else 1
            )
            upper = clopper_pearson(risk * worth, worth, confidence)[1]
            line |= {
                "objective": float(np.mean(objectives)),
                "held_out_risk": risk,
                "held_out_upper": upper,
            }
        lines.append(line)
    table = pd.DataFrame(
        lines, columns=["radius", "solved", "objective", "held_out_risk", "held_out_upper"]
    )
    kept = table["radius"][table["held_out_upper"] <= limit]
    if kept.empty:
        warn(
            f"No radius up to {levels[-1]:g} kept the risk of {whole.declared[varied[0]].subject} "
            f"within {limit:g}. Try other radii=, a lower confidence=, or more scenarios."
        )
        return RadiusChoice(None, None, limit, table)
    return RadiusChoice(float(kept.min()), replace(shape, radius=kept.min()), limit, table)


def _count_and_limit(whole: Compiled, varied: list[int]) -> tuple[int, float]:
    chances = [whole.problem.chances[c] for c in varied]
    found = {(c.count, round((c.ambiguity or c).risk, 15)) for c in chances}
    if len(found) > 1:
        raise OptionError(
            f"{chances[0].name} and its fellows differ in their scenarios or probabilities. "
            "Choose the radius of one member at a time."
        )
    return found.pop()


def _default_radii(whole: Compiled, varied: list[int], limit: float) -> list[float]:
    item = whole.declared[varied[0]]
    shape, large = set_with_radius(item), limit
    if isinstance(shape, Wasserstein):
        spreads = item.pilot.spread[sorted(item.table.column.values())]
        spread = float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0
        large = 3 * spread * (limit if shape.order == 1 else 1.0)
    elif shape.kind != "total-variation":
        large = 3 * limit if shape.kind == "kl" else 20 * limit
    return [0.0, *(float(f"{large * multiple:.2g}") for multiple in _MULTIPLES)]


def _without(
    survey: Survey, whole: Compiled, fold: Array, count: int, options: Options
) -> Compiled:
    """The model without a fold, in every table of that length, and so in any Expectation too."""
    kept = np.setdiff1d(np.arange(count), fold)
    replacements: dict[int, Any] = {}
    for param in (param for params in survey.together + survey.averages for param in params):
        if len(sample := whole.sources.sample(param)) == count:
            replacements[id(param)] = replace(select(sample, kept), labels=None)
    sampling = replace(
        options.sampling, replacements=replacements, sizes=whole.sources.sampling.sizes
    )
    sources = Sources(survey.together, survey.averages, sampling, whole.sources.default_count)
    return compile_model(survey, sources, options.tolerance)


def _failures(whole: Compiled, varied: list[int], x: Array, options: Options) -> Array:
    """For each scenario, the share of the varied constraints that fail in it."""
    problem = whole.problem
    recourse = None if problem.stage is None else recourse_at(problem, options, x)
    counts = count_all(whole, problem, x, recourse, options.tolerance)
    failing = np.concatenate([counts[c]._violated for c in varied])
    return np.bincount(failing, minlength=counts[varied[0]].scenarios) / len(varied)
