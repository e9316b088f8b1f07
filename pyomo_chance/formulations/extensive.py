"""The extensive form: a copy y[s] of the recourse for each scenario that has weight.

    always(x, y[s], s) <= 0,        g(x, y[s], s) <= M[s] z[s],        sum(mass[s] z[s]) <= budget,

and the first stage's last column is at least the mean cost. Each M follows from the bounds that the
scenario's ordinary rows imply.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import Node, with_variables_moved
from ..algebra.intervals import Box
from ..algebra.program import Rows
from ..algebra.tightening import implied_bounds
from ..errors import ModelError
from ..scenarios.problem import Problem
from ..scenarios.second_stage import SecondStage
from ..scenarios.terms import Terms
from .bigm import ExactModel, exact_size
from .size import ROW_SIZE
from .splitting import split
from .switches import budget_row, limits_in_box


@dataclass(frozen=True, eq=False)
class ExtensiveForm:
    # It holds the program, and the chance constraints without recourse.
    model: ExactModel
    # The scenarios that have a copy, and each copy's columns.
    scenarios: Array
    copies: Array
    # For each chance constraint with recourse, the column of each copy's z.
    switches: list[Array]


def extensive_size(problem: Problem) -> float:
    """In the measure of `size_limit`."""
    stage = problem.stage
    assert stage is not None
    terms = [stage.always.terms, *(problem.chances[c].terms for c in stage.chances)]
    each = sum(int((own.entries + ROW_SIZE).sum()) for own in terms) + stage.size
    plain = (chance for c, chance in enumerate(problem.chances) if c not in stage.chances)
    return each * np.count_nonzero(stage.weights) + sum(map(exact_size, plain))


def require_extensive_fit(problem: Problem, limit: float, why: str) -> None:
    size = extensive_size(problem)
    if size > limit:
        assert problem.stage is not None
        count = problem.stage.count
        raise ModelError(
            f"{why}, which would copy the recourse for {count:,} scenarios: a model of size "
            f"{size:,.0f} (its coefficients, plus {ROW_SIZE} for each row), over the limit of "
            f"{limit:,.0f}. Use at most {int(count * limit / size):,} scenarios, or raise "
            'size_limit=. With method="auto", continuous recourse in linear rows, with no random '
            "coefficient on it, has no such limit."
        )


def extensive_form(
    problem: Problem,
    name_of: Callable[[int], str],
    big_m: Sequence[float | None] | None = None,
    check_clock: Callable[[], None] = lambda: None,
) -> ExtensiveForm:
    stage = problem.stage
    assert stage is not None
    scenarios, first = np.flatnonzero(stage.weights), stage.first_size
    copies = first + np.arange(len(scenarios) * stage.size).reshape(len(scenarios), -1)
    original = np.append(np.arange(first), np.tile(first + np.arange(stage.size), len(scenarios)))
    program = stage.both.with_columns_of(original)
    program = program.with_rows(_in_copies(stage, split(stage.always).terms, scenarios, copies))
    lower, upper = implied_bounds(program)
    box = Box(program.lower, program.upper) if (lower > upper).any() else Box(lower, upper)
    if stage.cost is not None:
        program = program.with_rows(_mean_cost(stage, scenarios, copies))

    switches, is_exact = [], True
    for c in stage.chances:
        check_clock()
        chance = split(problem.chances[c])
        rows = _in_copies(stage, chance.terms, scenarios, copies)
        masses, count = chance.mass_of(scenarios), chance.terms.count
        may_fail, limits = masses <= chance.budget, np.zeros(len(rows))
        if may_fail.any():
            given = big_m[c] if big_m else None
            limits, are_proved = limits_in_box(
                chance, rows, box, given, lambda i: name_of(original[i])
            )
            is_exact &= are_proved
        z = program.size + np.arange(len(scenarios))
        program = program.with_columns(len(z), 0.0, 1.0 * may_fail, integer=True)
        switched = np.flatnonzero(limits)
        budget = budget_row(chance, z, masses)
        program = program.with_rows(
            rows.plus(z[switched // count], -limits[switched], switched), budget
        )
        switches.append(z)

    model = ExactModel(program, name_of, check_clock, is_exact=is_exact)
    for c, chance in enumerate(problem.chances):
        if c not in stage.chances:
            model.add(split(chance), big_m[c] if big_m else None)
    return ExtensiveForm(model, scenarios, copies, switches)


def _in_copies(stage: SecondStage, terms: Terms, scenarios: Array, copies: Array) -> Rows:
    """The rows of each scenario in turn, on its own copy of the recourse."""
    features = np.repeat(stage.features[scenarios], terms.count, axis=0)
    rows = terms.instantiate(features, np.tile(np.arange(terms.count), len(scenarios)))
    later = rows.column - stage.first_size
    column = np.where(
        later >= 0, copies[rows.row // terms.count, np.maximum(later, 0)], rows.column
    )
    first = np.arange(stage.first_size)
    curves = {
        i: with_variables_moved(curve, np.append(first, copies[i // terms.count]))
        for i, curve in rows.curves.items()
    }
    return replace(rows, column=column, curves=curves)


def _mean_cost(stage: SecondStage, scenarios: Array, copies: Array) -> Rows:
    assert stage.cost is not None
    rows, weights = _in_copies(stage, stage.cost, scenarios, copies), stage.weights[scenarios]
    mean = rows.summed(np.zeros(len(rows), dtype=int), weights).plus(stage.first_size - 1, -1.0)
    if rows.curves:
        mean.curves[0] = Node("sum", tuple(rows.curves.values()), tuple(weights.tolist()))
    return mean
