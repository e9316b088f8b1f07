"""Recourse that equalities determine, such as a stock, is only an expression in other things.

Beside affine rules it is substituted, which leaves a model with no second stage at all.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ..algebra.formula import ONE, variables_of
from ..modeling.recourse_var import variables_in
from .deterministic import Subject
from .forms import FeatureList, Form
from .reader import Reader

# No model has so many columns, so this one can stand for the variable that is solved for.
_UNKNOWN = 2**40


def order_of_definitions(
    variables: Sequence[Any], constraints: Sequence[Any]
) -> list[tuple[Any, Any]] | None:
    """Each variable with an equality that gives it from earlier ones; None if some have none."""
    if not all(variable.is_continuous() for variable in variables):
        return None
    unknown = {id(v): v for v in variables}
    scratch = Reader(FeatureList(), lambda form, _: form)
    equalities = [constraint for constraint in constraints if constraint.equality]
    waiting = [unknown.keys() & set(map(id, variables_in([row.expr]))) for row in equalities]
    rows_of = defaultdict(list)
    for i, own in enumerate(waiting):
        for key in own:
            rows_of[key].append(i)
    ready = [i for i, own in enumerate(waiting) if len(own) == 1]
    order = []
    for i in ready:
        if len(waiting[i]) != 1:
            continue
        (key,) = waiting[i]
        if solved_for(unknown[key], equalities[i], scratch) is not None:
            order.append((unknown.pop(key), equalities[i]))
            for other in rows_of[key]:
                waiting[other].discard(key)
                ready += [other] if len(waiting[other]) == 1 else []
    return None if unknown else order


def solved_for(variable: Any, equality: Any, reader: Reader) -> Form | None:
    """None unless the variable stands in the equality as a number times itself."""
    _, body, value = equality.to_bounded_expression()
    reader.substitute(variable, Form({(ONE, _UNKNOWN): 1.0}))
    sides = (reader.read(side, Subject(equality)) for side in (body, value))
    rest = Form.total(zip((1.0, -1.0), sides, strict=True))
    reader.substitute(variable, None)
    factor = rest.linear.pop((ONE, _UNKNOWN), 0.0)
    if not factor or _UNKNOWN in variables_of(rest.node()):
        return None
    return Form.total([(-1 / factor, rest)])
