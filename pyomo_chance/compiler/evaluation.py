"""This module evaluates an `Expectation` or a `CVaR`, on the scenarios of the last solve."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import evaluate, renumbered, variables_of
from ..algebra.tails import tail_mean
from ..data.sample import Sample
from ..errors import ModelError
from ..modeling.expectation import CVaRExpression, ExpectationExpression
from ..modeling.recourse_var import variables_in
from .forms import FeatureList, Form
from .means import Averager
from .reader import Reader, random_params
from .rules import Rules, stored_fits
from .sources import MEANS, RECOURSE, Sampling, Sources
from .stages import Stages
from .survey import Survey

# A mean that must be estimated takes so many draws, which leave an error of 1% of the spread.
DRAWS_FOR_A_MEAN = 10_000


def remember_draws(survey: Survey, sources: Sources) -> None:
    """Note on each distribution how `sources_of_last_solve` can make its scenarios again.

    A note has the size of its sample, the seed, the parts that used it with their stated numbers
    of draws, and the size of a sample for a mean. Each number is None where it does not apply.
    """
    sampling = sources.sampling
    params = {id(param): param for own in survey.together + survey.averages for param in own}
    parts: dict[int, dict[str, int | None]] = {key: {} for key in params}
    for part, keys in sources.used_by.items():
        for key in keys:
            parts[key][part] = sampling.stated.get(part)
    for_means = None if sampling.is_stated else sampling.scenarios or sources.default_count
    for param in sources.distributions_in(params.values()):
        param._last_draw = sources.sample_size(param), sampling.seed, parts[id(param)], for_means


def sources_of_last_solve(
    meetings: list[list[Any]], averages: list[list[Any]], params: list[Any]
) -> Sources:
    """Sources in which these parameters have the scenarios that were last drawn for them."""
    everyone = [*params, *(param for own in meetings + averages for param in own)]
    notes = {id(param): param._last_draw for param in everyone if param._last_draw}
    note: tuple[Any, ...] = next(iter(notes.values()), (None, 0, {}, None))
    if _is_of_earlier_release(note):
        count, seed, *is_stated = note
        stated = {MEANS: count, RECOURSE: count} if any(is_stated) else {}
        sampling = Sampling(seed=seed, stated=stated, repeats_evenly=True)
        return Sources(_tables_of(meetings) if stated else meetings, averages, sampling, count)
    _, seed, _, for_means = note
    notes = {key: own for key, own in notes.items() if not _is_of_earlier_release(own)}
    sizes = {key: size for key, (size, *_) in notes.items() if size}
    stated = {part: n for _, _, parts, _ in notes.values() for part, n in parts.items() if n}
    if for_means is None:
        stated[MEANS] = DRAWS_FOR_A_MEAN
    sampling = Sampling(seed=seed, stated=stated, sizes=sizes)
    return Sources(_tables_of(meetings), averages, sampling, for_means or DRAWS_FOR_A_MEAN)


def _is_of_earlier_release(note: tuple[Any, ...]) -> bool:
    """Those have one count for the model, the seed, and perhaps whether all of it was stated."""
    return len(note) <= 3


def _tables_of(meetings: list[list[Any]]) -> list[list[Any]]:
    return [[param for param in own if isinstance(param._source, Sample)] for own in meetings]


def _evaluate_expectation(expr: ExpectationExpression) -> float:
    """The mean at the variables' current values, on the scenarios of the last solve."""
    averages: list[list[Any]] = []
    random_params([expr], averages)
    params = [param for together in averages for param in together]
    meetings = []
    model = next((variable.model() for variable in variables_in([expr])), None)
    found = [] if model is None else filter(Stages(model).is_recourse, variables_in([expr]))
    if recourse := set(map(id, found)):
        survey = Survey(model, whole=False)
        meetings = survey.together
        averages = survey.averages + averages
    else:
        with suppress(ModelError):
            survey = Survey(params[0].model() if params else None)
            meetings = survey.together
            averages = survey.averages + averages
    registry = FeatureList()
    sources = sources_of_last_solve(meetings, averages, params)
    average = Averager(registry, sources, lambda count: None)
    reader = Reader(registry, average)
    if recourse and survey.rules:
        Rules(survey, reader, sources, fits=stored_fits(survey))
    # As in the solve, only the terms with recourse are averaged over the recourse's scenarios.
    form = reader.read(expr.args[0], "Expectation")
    columns = {i for i, own in enumerate(reader.variables) if id(own) in recourse}
    first, later = _by_stage(form, columns)
    x = [0.0 if i in columns else own() for i, own in enumerate(reader.variables)]
    share = expr.share() if isinstance(expr, CVaRExpression) else 1.0
    if share < 1 and later != Form():
        return tail_mean(*_with_recourse(form, reader, sources, survey), share)
    mean = float(evaluate(average(first, expr.getname(), share).node(), np.array(x, float)))
    if later == Form():
        return mean
    values, weights = _with_recourse(later, reader, sources, survey)
    return mean + float(weights @ values)


def _by_stage(form: Form, recourse: set[int]) -> tuple[Form, Form]:
    """The terms without recourse, and those with it."""
    stages = Form(), Form()
    for pair, value in form.linear.items():
        stages[pair[1] in recourse].linear[pair] = value
    for triple, value in form.products.items():
        stages[not recourse.isdisjoint(triple[1:])].products[triple] = value
    for curve in form.curves:
        stages[not recourse.isdisjoint(variables_of(curve[1]))].curves.append(curve)
    return stages


def _with_recourse(
    form: Form, reader: Reader, sources: Sources, survey: Survey
) -> tuple[Array, Array]:
    """The form's values and their weights.

    The scenarios of the last recourse act as one table, which other distributions may meet.
    """
    registry, features = reader.features, form.features()
    used = [param for param, _ in sources.members(registry, registry.closure(features))]
    seen = [param for param in survey.seen_by_recourse if _shaped_recourse(param)]
    params = {id(param): param for param in seen + sources.tables_in(used)}
    order, solved = sources.scenarios(list(params.values()), RECOURSE)
    unlabelled = (replace(sample, labels=None) for sample in solved.samples)
    as_tables: dict[int, Any] = dict(zip(map(id, order), unlabelled, strict=True))
    sampling = replace(sources.sampling, replacements=as_tables)
    table = Sources([order], [], sampling, sources.default_count).table(
        "Expectation", registry, features, order, MEANS
    )
    count, lines = table.features.count, table.scenarios.lines
    solved_count = len(solved.samples[0]) if order else 1
    lines = np.arange(count) % solved_count if lines is None else lines
    is_recourse = survey.stages.is_recourse
    columns = (_last_values(v, solved_count) if is_recourse(v) else v() for v in reader.variables)
    points = np.array([np.broadcast_to(column, solved_count)[lines] for column in columns])
    node = renumbered(form.node(), table.column)
    rows = table.features.take(np.arange(count))
    if form.is_affine:
        values = np.broadcast_to(evaluate(node, points, rows), count)
    else:
        values = np.hstack([evaluate(node, points[:, s], rows[[s]]) for s in range(count)])
    weights = np.full(count, 1 / count) if table.weights is None else table.weights
    return values[weights > 0], weights[weights > 0]


def _shaped_recourse(param: Any) -> bool:
    """A distribution that only prices the first stage has no place in the recourse's scenarios."""
    note = param._last_draw
    if isinstance(param._source, Sample) or not note or _is_of_earlier_release(note):
        return True
    _, _, parts, _ = note
    return RECOURSE in parts


def _last_values(variable: Any, count: int) -> Any:
    values = getattr(variable.parent_component(), "_last_values", {}).get(variable.index(), ())
    if len(values) != count:
        raise ModelError(
            f"RecourseVar '{variable.name}' has no values here. Solve the model first."
        )
    return values


ExpectationExpression.evaluate = staticmethod(_evaluate_expectation)
