"""This module decides for each chance constraint how it is solved on its distributions.

Either a sample takes their place, or they are the problem. Then the constraint gets an exact form
if it has one, and otherwise draws, whose answer is checked on fresh ones. For a rare risk, those
come from importance sampling.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE, Node
from ..algebra.program import Program
from ..compiler.ambiguity import has_estimated_moments
from ..compiler.evaluation import DRAWS_FOR_A_MEAN
from ..compiler.model import Compiled, compile_model
from ..compiler.sources import MEANS, RECOURSE, Sources, linked
from ..compiler.stochastic import Declared, normal_moments
from ..compiler.survey import Survey
from ..data.distributions import Distribution
from ..data.exact_laws import quantile
from ..errors import ModelError
from ..formulations.extensive import relaxed_stage
from ..formulations.gaussian import require_cone_form
from ..rare.random_terms import RandomTerms
from ..recourse.linear import why_not_linear
from ..scenarios.chance import Chance
from ..scenarios.features import Features
from ..scenarios.problem import Problem
from .assessors import FAILURES_TO_SEE_A_RISK
from .options import Options
from .parts import parts_of
from .rare import RARE_RISK, random_terms, why_not_tilted

# A point can fit a few failures for each variable, so the draws hold many more than that.
_FAILURES_FOR_A_VARIABLE = 100
# So many failures estimate a risk to within about 5% of itself.
_FEWEST_FAILURES = 500
# So many draws take no noticeable time.
_FEWEST_DRAWS = 10_000
# More draws than this make the repeated solves slow.
_MOST_DRAWS = 1_000_000
# So many values, over all members of the parameters, take 80 MB.
_MOST_NUMBERS = 1e7
# Recourse takes a linear program for each scenario, so its sample has fewer failures.
_FAILURES_WITH_RECOURSE = 100
# For the same reason it starts from fewer draws.
_FEWEST_DRAWS_WITH_RECOURSE = 2_000
# The extensive form has a copy of the recourse and a binary for each scenario.
_DRAWS_IF_EXTENSIVE = 200
# Integer recourse takes an integer solve for each scenario, at each point that is checked.
_DRAWS_IF_INTEGER = 1_000
# The check has so many times the solve's draws, so that its own error is the smaller.
_CHECK_FACTOR = 20
# With recourse it has fewer, since each takes a linear program.
_CHECK_FACTOR_WITH_RECOURSE = 10
# The check only counts, so it may pass the limits on draws and numbers by this factor.
_ROOM_FOR_THE_CHECK = 4
# Down to one in ten thousand, a million plain draws give a good certificate, and an exact one.
_RARE_IF_CERTIFIED = 0.999e-4
# A solve has stream 0, and `validate` has stream 1.
_STREAM_OF_THE_CHECK = 2
# A cone with more integers is too hard to solve exactly.
_MOST_INTEGERS_IN_A_CONE = 30


@dataclass(frozen=True, eq=False)
class Routes:
    """How the constraints on distributions are solved."""

    # By constraint: "quantile", "cone", "outcomes" (all are listed), "checked" (on fresh draws) or
    # "importance".
    kinds: dict[int, str]
    # The problem on fresh draws, if any constraint is checked.
    fresh: Problem | None = None
    # The constraints that are solved on draws, whose proofs say nothing of the truth.
    drawn: Sequence[int] = ()
    # Whether even its objective or its ordinary rows rest on draws.
    has_sampled_means: bool = False
    # The random terms of the constraints that take importance sampling.
    rare: dict[int, RandomTerms] = field(default_factory=dict)


def compile_on_samples(survey: Survey, options: Options) -> Compiled:
    """The model with a sample in the place of each distribution."""
    return compile_model(survey, _sources(survey, options, {}), options.tolerance)


def compile_as_stated(survey: Survey, options: Options) -> Compiled:
    """The model in which each part has as many draws as its own route needs."""
    first = _stated_parts(survey, options)
    compiled = compile_model(survey, _sources(survey, options, first), options.tolerance)
    wanted = first | _draws_wanted(survey, compiled, options)
    if wanted == first:
        return compiled
    return compile_model(survey, _sources(survey, options, wanted), options.tolerance)


def routes_of(survey: Survey, compiled: Compiled, options: Options) -> tuple[Problem, Routes]:
    """The problem to solve, and how it stands for the distributions."""
    problem, sources = compiled.problem, compiled.sources
    stated = sources.sampling.stated
    plain = _plain_and_stated(survey, compiled)
    exact = exact_forms(compiled, plain)
    kinds = {c: kind for c, (kind, _) in exact.items()}
    kinds |= {c: "outcomes" for c in plain if compiled.declared[c].table.scenarios.is_listed}
    drawn = [c for c in _drawn(compiled, plain) if c not in exact]
    rare, obstacles = _rare(compiled, drawn, plain)
    checked = [c for c in drawn if problem.chances[c].risk > 0 and c not in rare]
    kinds |= dict.fromkeys(checked, "checked") | dict.fromkeys(rare, "importance")
    fresh = _for_the_check(survey, compiled, options, checked, obstacles) if checked else None
    # A row under `Moments()` becomes an ordinary one, so its estimates count as sampled means.
    has_sampled_means = bool({MEANS, RECOURSE} & sources.drawn_parts & stated.keys()) or any(
        has_estimated_moments(item, compiled.reader.features, sources)
        for c, item in enumerate(compiled.declared)
        if _part(survey, c) in stated
    )
    chances = (exact[c][1] if c in exact else own for c, own in enumerate(problem.chances))
    return problem.with_chances(chances), Routes(kinds, fresh, drawn, has_sampled_means, rare)


def _part(survey: Survey, c: int) -> str:
    """The constraints with recourse share their scenarios, so they are one part."""
    return RECOURSE if id(survey.chances[c]) in survey.with_recourse else survey.chances[c].name


def _has_distribution(params: list[Any]) -> bool:
    return any(isinstance(param._source, Distribution) for param in params)


def _stated_parts(survey: Survey, options: Options) -> dict[str, int]:
    """The parts whose distributions are the problem, each with the fewest draws that it gets."""
    if options.method != "auto" or options.scenarios is not None:
        return {}
    certified = [c for c in range(len(survey.chances)) if _needs_a_sample(survey, c, options)]
    # A repeated table would show the search the lines that a guarantee holds out.
    held_out = {id(p) for c in certified for p in survey.meetings[c] if not _has_distribution([p])}
    parts, on_samples = {}, set()
    for c, (chance, params) in enumerate(zip(survey.chances, survey.meetings, strict=True)):
        if _has_distribution(params):
            parts[_part(survey, c)] = _FEWEST_DRAWS
            # A count or a radius is of a sample, and a guarantee generalises from one.
            is_of_sample = chance.max_violations is not None or hasattr(chance.ambiguity, "radius")
            if is_of_sample or c in certified or held_out & set(map(id, params)):
                on_samples.add(_part(survey, c))
    if _has_distribution(survey.seen_by_recourse):
        parts[RECOURSE] = _FEWEST_DRAWS_WITH_RECOURSE if survey.has_recourse else _FEWEST_DRAWS
    if any(map(_has_distribution, survey.averages)):
        parts[MEANS] = DRAWS_FOR_A_MEAN
    return {part: count for part, count in parts.items() if part not in on_samples}


def _needs_a_sample(survey: Survey, c: int, options: Options) -> bool:
    """Whether the constraint asks for a confidence, and plain scenarios are to certify it."""
    target = survey.chances[c]._target()
    if target.confidence is None:
        return False
    is_rare = target.probability is not None and 0 < 1 - target.probability < _RARE_IF_CERTIFIED
    if not is_rare or target.variable is not None or options.guarantee != "auto":
        return True
    return why_not_tilted(param._source for param in survey.meetings[c]) is not None


def _rare(
    compiled: Compiled, drawn: list[int], plain: list[int]
) -> tuple[dict[int, RandomTerms], dict[int, str]]:
    """The `drawn` constraints that take importance sampling, and why other rare ones cannot."""
    problem = compiled.problem
    risky = [c for c in drawn if problem.chances[c].risk > 0]
    rare = {c for c in risky if problem.chances[c].risk <= RARE_RISK}
    rare |= {c for c in risky if compiled.declared[c].target.confidence is not None}
    if not rare:
        return {}, {}
    parts = parts_of(problem, kinds=range(len(problem.chances)))
    for part in parts:
        # These are judged on the same draws, since one recourse serves them all.
        sharing = set(part.numbers) & set(problem.with_recourse) & set(risky)
        if sharing & rare:
            rare |= sharing
    # These have loops of their own around the search, which keep its scenarios as they are.
    in_the_way = {
        c: "has a Var as its probability" for c in problem.probability_columns if c in risky
    }
    for c, item in enumerate(compiled.declared):
        if item.target.confidence is not None and item.params and c not in plain:
            in_the_way[c] = "is certified on a sample"
    obstacles: dict[int, str] = {}
    for part in parts:
        for other in in_the_way.keys() & part.numbers:
            reason = f"{problem.chances[other].name}, on the same variables, {in_the_way[other]}"
            obstacles |= dict.fromkeys(part.numbers, reason)
            obstacles[other] = f"it {in_the_way[other]}"
    found = {c: obstacles.get(c) or random_terms(compiled, c) for c in sorted(rare)}
    return (
        {c: own for c, own in found.items() if isinstance(own, RandomTerms)},
        {c: own for c, own in found.items() if isinstance(own, str)},
    )


def _sources(survey: Survey, options: Options, stated: dict[str, int], stream: int = 0) -> Sources:
    """Constraints that share a sample get the size that they would have without the others."""
    parts = [_part(survey, c) if stated else "" for c in range(len(survey.chances))] + [RECOURSE]
    meetings = [
        [param for param in params if part not in stated or not _has_distribution([param])]
        for part, params in zip(parts, survey.together, strict=True)
    ]
    group_of = linked(meetings)
    sizes: dict[int, int] = {}
    for group in {id(group): group for group in group_of.values()}.values():
        if options.scenarios is None and all(_has_distribution([param]) for param in group):
            pairs = zip(survey.chances, meetings, strict=False)
            alone = copy(survey)
            alone.keep_only({id(c) for c, own in pairs if own and group_of[id(own[0])] is group})
            sizes |= dict.fromkeys(map(id, group), alone.sources(options.sampling).default_count)
    sampling = replace(options.sampling, stream=stream, stated=stated, sizes=sizes)
    return Sources(meetings, survey.averages, sampling, DRAWS_FOR_A_MEAN)


def _plain_and_stated(survey: Survey, compiled: Compiled) -> list[int]:
    """The constraints that take a route: on stated distributions, and with no ambiguity set."""
    stated = compiled.sources.sampling.stated
    plain = (c for c, item in enumerate(compiled.declared) if item.target.ambiguity is None)
    return [c for c in plain if _part(survey, c) in stated] if stated else []


def _drawn(compiled: Compiled, numbers: list[int]) -> list[int]:
    return [c for c in numbers if compiled.declared[c].table.scenarios.is_drawn]


def _draws_wanted(survey: Survey, compiled: Compiled, options: Options) -> dict[str, int]:
    """The number of draws of each part that has no exact form."""
    problem = compiled.problem
    plain = _plain_and_stated(survey, compiled)
    stated = compiled.sources.sampling.stated
    exact = exact_forms(compiled, plain)
    wanted = {}
    drawn = [c for c in _drawn(compiled, plain) if c not in exact]
    is_discrete = _tied_to(problem.program, problem.program.integer)
    rare, _ = _rare(compiled, drawn, plain)
    for c in (c for c in drawn if c not in rare):
        chance = problem.chances[c]
        variables = problem.chances[c].terms.variables()
        if c in problem.with_recourse:
            failures = _FAILURES_WITH_RECOURSE
        elif is_discrete[list(variables)].any():
            # Integers fit noise less, and their search is far slower on many scenarios.
            failures = _FEWEST_FAILURES
        else:
            failures = max(_FAILURES_FOR_A_VARIABLE * len(variables), _FEWEST_FAILURES)
        wanted[c] = failures / chance.risk if chance.risk else 0.0
    counts = _shared_counts(survey, compiled, options, wanted, room=1)
    if RECOURSE in stated and problem.stage is not None and why_not_linear(problem):
        is_nonlinear = why_not_linear(replace(problem, stage=relaxed_stage(problem.stage)))
        counts[RECOURSE] = _DRAWS_IF_EXTENSIVE if is_nonlinear else _DRAWS_IF_INTEGER
    return counts


def _tied_to(program: Program, columns: Any) -> Array:
    """A mask of these variables, and of all that a chain of ordinary rows ties to one of them."""
    rows = program.rows
    is_tied = np.zeros(program.size, dtype=bool)
    count = 0
    is_tied[columns] = True
    while is_tied.sum() > count:
        count, has_one = is_tied.sum(), np.zeros(len(rows), bool)
        has_one[rows.row[is_tied[rows.column]]] = True
        is_tied[rows.column[has_one[rows.row]]] = True
    return is_tied


def _shared_counts(
    survey: Survey, compiled: Compiled, options: Options, wanted: dict[int, float], room: int
) -> dict[str, int]:
    """The draws that each constraint wants, within the limits, as a number for each part.

    Constraints that share a distribution get the same number, so that it is drawn only once.
    """
    sources = compiled.sources
    drawn = {c: sources.distributions_in(survey.meetings[c]) for c in wanted}
    # The recourse stands apart, since it can take far fewer draws.
    group_of = linked(drawn[c] for c in wanted if _part(survey, c) != RECOURSE)
    by_group: dict[int | str, list[int]] = {}
    for c in wanted:
        key = RECOURSE if _part(survey, c) == RECOURSE else id(group_of[id(drawn[c][0])])
        by_group.setdefault(key, []).append(c)
    counts: dict[str, int] = {}
    for numbers in by_group.values():
        parts = [_part(survey, c) for c in numbers]
        params = {id(p): p for c in numbers for p in drawn[c]}
        width = max(sum(map(len, params.values())), 1)
        most = min(room * _MOST_DRAWS, min(room * _MOST_NUMBERS, options.draw_limit) / width)
        count = min(round(max(wanted[c] for c in numbers)), int(most))
        counts |= {part: max(count, sources.sampling.stated[part]) for part in parts}
    return counts


def _for_the_check(
    survey: Survey,
    compiled: Compiled,
    options: Options,
    checked: list[int],
    obstacles: dict[int, str],
) -> Problem:
    """The problem on fresh draws. It is refused if they or the solve's cannot show a risk."""
    stated = compiled.sources.sampling.stated
    chances = compiled.problem.chances
    wanted = {}
    for c in checked:
        part = _part(survey, c)
        factor = (
            _CHECK_FACTOR_WITH_RECOURSE
            if survey.has_recourse and part == RECOURSE
            else _CHECK_FACTOR
        )
        wanted[c] = max(factor * stated[part], FAILURES_TO_SEE_A_RISK / chances[c].risk)
    counts = _shared_counts(survey, compiled, options, wanted, _ROOM_FOR_THE_CHECK)
    for c in checked:
        part = _part(survey, c)
        _require_visible_risk(
            compiled.declared[c], chances[c].risk, stated[part], counts[part], obstacles.get(c)
        )
    sources = _sources(survey, options, stated | counts, _STREAM_OF_THE_CHECK)
    fresh = compile_model(survey, sources, options.tolerance, sources_of_means=compiled.sources)
    return fresh.problem


def _require_visible_risk(
    item: Declared, risk: float, count: int, fresh_count: int, obstacle: str | None
) -> None:
    """The solve must expect a failure among its draws, and the check enough to count them."""
    if item.table.weights is None:
        # A long table has a draw for each of its lines.
        count = max(count, item.table.features.count)
    needed = round(FAILURES_TO_SEE_A_RISK / risk)
    if count < round(1 / risk) or max(count, fresh_count) < needed:
        tilted = "" if obstacle is None else f"Importance sampling cannot help, since {obstacle}. "
        raise ModelError(
            f"{item.subject} allows a risk of {risk:.3g}, which its {count:,} draws and "
            f"{fresh_count:,} fresh ones are too few to see: that takes about {needed:,} draws. "
            f"{tilted}Ask for a lower probability, or give scenarios= and take the answer as one "
            "for that sample alone."
        )


def exact_forms(compiled: Compiled, plain: list[int]) -> dict[int, tuple[str, Chance]]:
    problem = compiled.problem
    quantiles = {}
    cones = {}
    for c in _drawn(compiled, plain):
        item, chance = compiled.declared[c], problem.chances[c]
        if c in problem.with_recourse or chance.is_guarded or chance.probability_column is not None:
            continue
        if (at_quantile := _at_quantile(compiled, item, chance)) is not None:
            quantiles[c] = "quantile", at_quantile
        elif (with_moments := _with_moments(compiled, item, chance)) is not None:
            cones[c] = "cone", with_moments
    if problem.nonconvex:
        return quantiles
    program, are_easy = problem.program, {}
    for c, found in cones.items():
        integers = program.integer
        if integers.sum() > _MOST_INTEGERS_IN_A_CONE:
            integers = integers & _tied_to(program, list(problem.chances[c].terms.variables()))
        if integers.sum() <= _MOST_INTEGERS_IN_A_CONE:
            are_easy[c] = found
    return quantiles | are_easy


def _at_quantile(compiled: Compiled, item: Declared, chance: Chance) -> Chance | None:
    """A row with one random term, and that on its own, in the one scenario that decides it."""
    terms, sources = chance.terms, compiled.sources
    random = np.flatnonzero(terms.feature != ONE)
    if chance.is_joint or terms.curves or len(random) != 1 or terms.variable[random[0]] != ONE:
        return None
    column = terms.feature[random[0]]
    feature = next(feature for feature, own in item.table.column.items() if own == column)
    member = compiled.reader.features.definitions[feature]
    source = None if isinstance(member, Node) else sources.source(member.parent_component())
    if not isinstance(source, Distribution):
        return None
    if (marginal := source.marginal(sources.position(member))) is None:
        return None
    line = np.zeros(terms.width)
    line[column] = quantile(marginal, chance.risk, bool(terms.coefficient[random[0]] > 0))
    if not np.isfinite(line[column]):
        return None
    return replace(chance, features=Features.of(line[None]), masses=None, budget=0)


def _with_moments(compiled: Compiled, item: Declared, chance: Chance) -> Chance | None:
    try:
        require_cone_form(chance)
        moments = normal_moments(item, compiled.reader.features, compiled.sources, fit=True)
    except ModelError:
        return None
    return None if moments is None else replace(chance, normal=moments)
