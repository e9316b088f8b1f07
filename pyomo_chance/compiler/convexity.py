"""This module finds what keeps a compiled model from being convex, so that a report can name it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..algebra.curvature import is_concave, is_convex, quadratic_is_convex
from ..algebra.intervals import Box
from ..algebra.program import Program
from ..formulations.margins import has_convex_margins
from ..scenarios.chance import Chance
from .deterministic import Subject
from .recourse import StageReader
from .stochastic import Declared
from .survey import Survey

# A message quotes at most so many characters of an expression, which is two lines.
_LONGEST_QUOTE = 160


def first_nonconvex(
    survey: Survey,
    program: Program,
    declared: Sequence[Declared],
    chances: Sequence[Chance],
    later: StageReader | None,
    slack: float,
) -> str | None:
    """The first expression that is not convex within this slack, in the user's words."""
    box = Box(program.lower, program.upper)
    if (program.quadratic is not None and not quadratic_is_convex(program.quadratic, slack)) or (
        program.curve is not None and not is_convex(program.curve, box, slack)
    ):
        return _quoted(survey.objective, survey.objective.expr)
    for i, curve in program.rows.curves.items():
        one_sided = program.rows.lower[i] == -np.inf
        if not (is_convex(curve, box, slack) and (one_sided or is_concave(curve, box, slack))):
            return _quoted(survey.constraints[i], survey.constraints[i].expr)
    for item in [*declared, *([later.always, later.cost, *later.means] if later else [])]:
        if item.terms.curves:
            ranges = Box(
                program.lower, program.upper, *item.table.features.extremes(item.table.weights)
            )
            for row in (j for j, c in item.terms.curves.items() if not is_convex(c, ranges, slack)):
                if item.component is not None:
                    return _quoted(item.component, item.component.rows[item.origin[row]])
                assert later is not None
                if item is later.always:
                    owner = later.constraints[item.origin[row]]
                elif item is later.cost:
                    owner = survey.objective
                else:
                    owner = survey.mean_limits[[own is item for own in later.means].index(True)]
                return _quoted(owner, owner.expr)
    for item, chance in zip(declared, chances, strict=True):
        if not has_convex_margins(chance, box, slack):
            return f"The margin that {item.target.ambiguity} asks of {item.subject}"
    return None


def _quoted(component: Any, expr: Any) -> str:
    text = str(expr)
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - 3] + "..."
    return f"'{text}' in {Subject(component)}"
