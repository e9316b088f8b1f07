"""The value of an `Expectation`, on the scenarios of the last solve."""

from typing import Any

import numpy as np

from ..algebra.formula import evaluate, renumbered
from ..errors import ModelError
from ..modeling.expectation import ExpectationExpression
from ..modeling.recourse_var import RecourseVarData, first_recourse_in
from .forms import FeatureList
from .means import Averager
from .reader import Reader, random_params
from .sources import Sampling, Sources
from .survey import Survey


def sources_of_last_solve(
    meetings: list[list[Any]], averages: list[list[Any]], params: list[Any]
) -> Sources:
    """Sources in which these parameters have the scenarios that were last drawn for them."""
    count, seed, *is_stated = next((p._last_draw for p in params if p._last_draw), (10_000, 0))
    return Sources(meetings, averages, Sampling(seed=seed, is_stated=any(is_stated)), count)


def _evaluate_expectation(expr: ExpectationExpression) -> float:
    """The mean at the variables' current values, on the scenarios of the last solve."""
    if (member := first_recourse_in([expr])) is not None:
        return _mean_with_recourse(expr, Survey(member.model(), whole=False))
    averages: list[list[Any]] = []
    random_params([expr], averages)
    params = [param for together in averages for param in together]
    model = params[0].model() if params else None
    try:
        survey = Survey(model)
        meetings, averages = survey.together, survey.averages + averages
    except ModelError:
        meetings = []
    registry, sources = FeatureList(), sources_of_last_solve(meetings, averages, params)
    reader = Reader(registry, Averager(registry, sources, lambda count: None))
    node = reader.read(expr, "Expectation").node()
    return float(evaluate(node, np.array([variable() for variable in reader.variables], float)))


def _mean_with_recourse(expr: ExpectationExpression, survey: Survey) -> float:
    """With the recourse of the last solve."""
    averages: list[list[Any]] = []
    params = [*survey.seen_by_recourse, *random_params(expr.args, averages)]
    sources = sources_of_last_solve([*survey.together, params], survey.averages + averages, params)
    registry = FeatureList()
    reader = Reader(registry, Averager(registry, sources, lambda count: None))
    form = reader.read(expr.args[0], "Expectation")
    table = sources.table("Expectation", registry, form.features(), params)
    count = table.features.count
    columns = [
        np.broadcast_to(_last_values(variable, count), count) for variable in reader.variables
    ]
    node, points = renumbered(form.node(), table.column), np.array(columns)
    features = table.features.take(np.arange(count))
    if form.is_affine:
        values = np.broadcast_to(evaluate(node, points, features), count)
    else:
        values = np.hstack([evaluate(node, points[:, s], features[[s]]) for s in range(count)])
    weights = np.full(count, 1 / count) if table.weights is None else table.weights
    return float(weights[weights > 0] @ values[weights > 0])


def _last_values(variable: Any, count: int) -> Any:
    if not isinstance(variable, RecourseVarData):
        return variable()
    values = variable.parent_component()._last_values.get(variable.index(), ())
    if len(values) != count:
        raise ModelError(
            f"RecourseVar '{variable.name}' has no values here. Solve the model first."
        )
    return values


ExpectationExpression.evaluate = staticmethod(_evaluate_expectation)
