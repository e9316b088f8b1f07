"""Distributions as the problem: an exact form for each constraint that has one, or else draws."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.formula import ONE, Node
from ..compiler.model import Compiled, compile_model
from ..compiler.sources import Sources
from ..compiler.stochastic import Declared, normal_moments
from ..compiler.survey import Survey
from ..data.distributions import Distribution
from ..data.exact_laws import quantile
from ..errors import ModelError
from ..formulations.gaussian import require_cone_form
from ..recourse.linear import why_not_linear
from ..scenarios.chance import Chance
from ..scenarios.features import Features
from ..scenarios.problem import Problem
from .options import Options

# A point can fit a few failures for each variable, so the sample has so many for each, and at least
# so many in all. It stays within these numbers of scenarios, and of values drawn.
_FAILURES_FOR_A_VARIABLE, _FEWEST_FAILURES = 100, 500
_FEWEST_SCENARIOS, _MOST_SCENARIOS, _MOST_NUMBERS = 10_000, 1_000_000, 1e7
# Recourse takes work for each scenario, and its extensive form much more.
_FAILURES_WITH_RECOURSE, _SCENARIOS_WITH_RECOURSE, _SCENARIOS_IF_EXTENSIVE = 100, 2_000, 200
# The check has so many times the sample's scenarios, within so many times its limits.
_CHECKED, _CHECKED_WITH_RECOURSE, _ROOM_FOR_THE_CHECK = 20, 10, 4
# `validate` has stream 1.
_STREAM_OF_THE_CHECK = 2
# A cone with more integers is too hard to solve exactly.
_MOST_INTEGERS_IN_A_CONE = 30


@dataclass(frozen=True, eq=False)
class Routes:
    """How the constraints on distributions are solved."""

    # By constraint: "quantile", "cone", "outcomes" (all are listed) or "checked" (on fresh draws).
    kinds: dict[int, str]
    # The problem on fresh draws, if any constraint is checked.
    fresh: Problem | None = None
    # Whether draws shape the problem that is solved, so that its proofs say nothing of the laws.
    is_sampled: bool = False
    # Whether even its objective or its ordinary rows rest on draws.
    has_sampled_means: bool = False

    def of_kind(self, *kinds: str) -> list[int]:
        return [c for c, kind in self.kinds.items() if kind in kinds]


def compile_as_stated(survey: Survey, options: Options) -> Compiled:
    """Where the distributions are the problem, the number of draws is chosen for the model."""
    sources = survey.sources(options.sampling)
    if not _speaks_of_laws(survey, sources, options):
        return compile_model(survey, sources, options.tolerance)
    first = _SCENARIOS_WITH_RECOURSE if survey.has_recourse else _FEWEST_SCENARIOS
    compiled = _on_draws(survey, options, first, stream=0)
    count = _sample_size(compiled, _exact_forms(compiled), options)
    return compiled if count == first else _on_draws(survey, options, count, stream=0)


def routes_of(survey: Survey, compiled: Compiled, options: Options) -> tuple[Problem, Routes]:
    """The problem to solve, and how it stands for the distributions."""
    problem, sources, exact = compiled.problem, compiled.sources, _exact_forms(compiled)
    kinds = {c: kind for c, (kind, _) in exact.items()}
    drawn = [c for c in _drawn(compiled) if c not in exact]
    kinds.update((c, "checked") for c in drawn if problem.chances[c].risk > 0)
    for c, item in enumerate(compiled.declared):
        has_law = any(isinstance(sources.source(param), Distribution) for param in item.params)
        if has_law and c not in exact and c not in drawn and item.target.ambiguity is None:
            kinds[c] = "outcomes"
    averaged = [param for params in survey.averages for param in params if compiled.estimated]
    has_sampled_means = any(map(sources.is_drawn, averaged + survey.seen_by_recourse))
    fresh = None
    if "checked" in kinds.values():
        times = _CHECKED_WITH_RECOURSE if problem.stage else _CHECKED
        most = _most_scenarios(compiled, options, _ROOM_FOR_THE_CHECK)
        count = max(min(times * sources.default_count, most), sources.default_count)
        fresh = _on_draws(survey, options, count, _STREAM_OF_THE_CHECK).problem
    chances = (exact[c][1] if c in exact else own for c, own in enumerate(problem.chances))
    routes = Routes(kinds, fresh, bool(drawn) or has_sampled_means, has_sampled_means)
    return problem.with_chances(chances), routes


def _speaks_of_laws(survey: Survey, sources: Sources, options: Options) -> bool:
    """A guarantee has its own way to the distribution, and a count or a radius is of scenarios."""
    if options.method != "auto" or options.scenarios is not None:
        return False
    for chance, params in zip(survey.chances, survey.meetings, strict=True):
        of_sample = chance.max_violations is not None or hasattr(chance.ambiguity, "radius")
        if (of_sample and any(map(sources.has_law, params))) or chance.confidence is not None:
            return False
    return any(sources.has_law(p) for params in survey.together + survey.averages for p in params)


def _on_draws(survey: Survey, options: Options, count: int, stream: int) -> Compiled:
    sampling = replace(options.sampling, stream=stream, is_stated=True)
    sources = Sources(survey.together, survey.averages, sampling, count)
    return compile_model(survey, sources, options.tolerance)


def _drawn(compiled: Compiled) -> list[int]:
    is_drawn = compiled.sources.is_drawn
    plain = (pair for pair in enumerate(compiled.declared) if pair[1].target.ambiguity is None)
    return [c for c, item in plain if any(map(is_drawn, item.params))]


def _most_scenarios(compiled: Compiled, options: Options, room: int = 1) -> int:
    width = sum(len(param) for param, _ in compiled.sources.draws())
    numbers = min(room * _MOST_NUMBERS, options.draw_limit)
    return int(min(room * _MOST_SCENARIOS, numbers / max(width, 1)))


def _sample_size(compiled: Compiled, exact: dict[int, tuple[str, Chance]], options: Options) -> int:
    problem, wanted = compiled.problem, float(compiled.sources.default_count)
    if problem.stage is not None and why_not_linear(problem):
        return _SCENARIOS_IF_EXTENSIVE
    for chance in (problem.chances[c] for c in _drawn(compiled) if c not in exact):
        failures = max(_FAILURES_FOR_A_VARIABLE * len(chance.terms.variables()), _FEWEST_FAILURES)
        # Integers fit noise less, and their search is far slower on many scenarios.
        failures = _FEWEST_FAILURES if problem.program.is_discrete else failures
        failures = _FAILURES_WITH_RECOURSE if problem.stage else failures
        wanted = max(wanted, failures / chance.risk if chance.risk else 0)
    return max(
        min(round(wanted), _most_scenarios(compiled, options)), compiled.sources.default_count
    )


def _exact_forms(compiled: Compiled) -> dict[int, tuple[str, Chance]]:
    """Cones are taken only if no constraint is left that needs scenarios."""
    problem, found, cones = compiled.problem, {}, {}
    staged = () if problem.stage is None else problem.stage.chances
    for c in _drawn(compiled):
        item, chance = compiled.declared[c], problem.chances[c]
        if c in staged or chance.probability_column is not None:
            continue
        if (at_quantile := _at_quantile(compiled, item, chance)) is not None:
            found[c] = "quantile", at_quantile
        elif (with_moments := _with_moments(compiled, item, chance)) is not None:
            cones[c] = "cone", with_moments
    is_easy = problem.program.integer.sum() <= _MOST_INTEGERS_IN_A_CONE and not problem.nonconvex
    is_whole = len(found) + len(cones) == len(problem.chances) and problem.stage is None
    is_linear = not any(chance.terms.curves for chance in problem.chances)
    return found | cones if is_easy and is_whole and is_linear else found


def _at_quantile(compiled: Compiled, item: Declared, chance: Chance) -> Chance | None:
    """A row with one random term, and that on its own, in the one scenario that decides it."""
    terms, sources = chance.terms, compiled.sources
    random = np.flatnonzero(terms.feature != ONE)
    if chance.is_joint or terms.curves or len(random) != 1 or terms.variable[random[0]] != ONE:
        return None
    column = terms.feature[random[0]]
    feature = next(feature for feature, own in item.table.column.items() if own == column)
    member = compiled.reader.features.definitions[feature]
    law = None if isinstance(member, Node) else sources.source(member.parent_component())
    if not isinstance(law, Distribution):
        return None
    if (marginal := law.marginal(sources.position(member))) is None:
        return None
    line = np.zeros(terms.width)
    line[column] = quantile(marginal, chance.risk, bool(terms.coefficient[random[0]] > 0))
    if not np.isfinite(line[column]):
        return None
    # As a normal law without spread, it can stand beside cones.
    normal = line, np.zeros((terms.width, terms.width))
    return replace(chance, features=Features.of(line[None]), masses=None, budget=0, normal=normal)


def _with_moments(compiled: Compiled, item: Declared, chance: Chance) -> Chance | None:
    try:
        require_cone_form(chance)
        moments = normal_moments(item, compiled.reader.features, compiled.sources, fit=True)
    except ModelError:
        return None
    return None if moments is None else replace(chance, normal=moments)
