"""A drawn model is written in Pyomo here, in its first form or in one that changes no claim."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam

from .features import FEATURES, draw_group, recipe_of
from .nonconvex import CHANCE_ROWS, ORDINARY_ROWS, rippled
from .parts import CONSTANT, FINITE, FIXED, TABLE

UNRELATED, NEGLIGIBLE, REORDERED = (
    "an unrelated constraint",
    "a negligible term",
    "reordered labels",
)
PICKLED, AS_TABLE = "a pickle", "finite distributions as tables"
# A term with this factor is far below the tolerance of any claim.
TINY = 1e-10


def draw_change(rng, model):
    """A change of form, its description, and the model that is to be written in that form."""
    listable = [part for part in model.parts if _can_be_listed(model, part)]
    if listable and rng.random() < 0.6:
        groups = [
            replace(group, parts=[p.finite_as_table() if p in listable else p for p in group.parts])
            for group in model.groups
        ]
        return AS_TABLE, AS_TABLE, replace(model, groups=groups)
    form = str(rng.choice([UNRELATED, UNRELATED, NEGLIGIBLE, REORDERED, PICKLED]))
    if form != UNRELATED:
        return form, form, model
    is_auto = model.options.get("method", "auto") == "auto"
    feature = str(rng.choice(list(FEATURES) if is_auto else ["weights", "integers", "joint"]))
    added = draw_group(rng, [recipe_of(feature)], model.groups)
    # Its ordinary row is slack and its costs are positive, so that it rarely decides the status.
    added = replace(added, total=10.0, cost=abs(added.cost))
    return form, f"{form} with {feature}", replace(model, groups=[*model.groups, added])


def _can_be_listed(model, part):
    """A table has another meaning under a confidence or a set, and other columns must match it."""
    has_columns = part.terms or (part.recourse and part.has(TABLE))
    is_plain = part.exact_route == "outcomes" and not model.is_entangled(part)
    return part.has(FINITE) and is_plain and not has_columns


def label(line):
    return f"s{line:02}"


def write(model, form=None):
    """Each group and each chance constraint is a block with its name."""
    m = pyo.ConcreteModel()
    order = -1 if form == REORDERED else 1
    for group in model.groups[::order]:
        block = pyo.Block(concrete=True)
        m.add_component(group.name, block)
        x = _write_variables(block, group, order)
        if form == ORDINARY_ROWS:
            block.total.set_value(rippled(block.total.body - group.total, x[0]) <= 0)
        cost = sum(float(price) * each for price, each in zip(group.cost, x, strict=True))
        for part in group.parts[::order]:
            m.add_component(part.name, pyo.Block(concrete=True))
            cost += _write_part(m.component(part.name), part, x, form)
        block.cost = pyo.Expression(expr=cost)
    total = sum(m.component(group.name).cost for group in model.groups)
    m.objective = pyo.Objective(expr=model.sense * total, sense=model.sense)
    return pickle.loads(pickle.dumps(m)) if form == PICKLED else m


def _write_variables(block, group, order):
    columns = range(len(group.cost))
    block.x = pyo.Var(list(columns[::order]))
    for i in columns:
        block.x[i].domain = pyo.Integers if group.is_integer[i] else pyo.Reals
        block.x[i].bounds = group.lower[i], None if group.is_open[i] else group.upper[i]
    bounded = sum(block.x[i] for i in columns if not group.is_open[i])
    block.total = pyo.Constraint(expr=bounded <= group.total)
    return [block.x[i] for i in columns]


def _write_part(block, part, x, form):
    """Returns what the constraint adds to the cost."""
    shuffler = np.random.default_rng(0)

    def as_table(values):
        """A Series, or a DataFrame from a dict. Each one may have its own order of labels."""
        labels = [label(line) for line in range(len(part.table))]
        table = (pd.DataFrame if isinstance(values, dict) else pd.Series)(values, labels)
        if form != REORDERED:
            return table
        table = table.iloc[shuffler.permutation(len(table))]
        return table.iloc[:, ::-1] if table.ndim == 2 else table

    coefficients = _write_coefficients(block, part, as_table, form)
    cost = part.recourse.write(block, x, as_table) if part.recourse else 0
    point = [*x, block.y if part.recourse else None, 1]
    sides = [
        sum(factor * each for factor, each in zip(row, point, strict=True) if each is not None)
        for row in coefficients
    ]
    if form == NEGLIGIBLE and part.has(TABLE):
        block.dust = RandomParam(samples=as_table(shuffler.normal(size=len(part.table))))
        sides[0] += TINY * block.dust
    elif form == NEGLIGIBLE:
        sides[0] += TINY * x[-1]
    elif form == CHANCE_ROWS:
        sides = [rippled(side, x[0]) for side in sides]
    probability = 1 - part.risk
    if part.reward:
        probability = block.p = pyo.Var(bounds=(1 - part.risk, 1))
        cost -= part.reward * block.p
    block.chance = ChanceConstraint(
        expr=[side <= 0 for side in sides],
        probability=probability,
        confidence=part.confidence,
        ambiguity=part.ambiguity and part.ambiguity.stated(),
    )
    return cost + sum(term.write(block, x, coefficients, as_table) for term in part.terms)


def _write_coefficients(block, part, as_table, form):
    """The constants and the slopes are separate parameters, which must be matched by label."""
    coefficients, weights = part.table[0].tolist(), part.weights
    is_constant = np.zeros(part.sources.shape, dtype=bool)
    is_constant[:, CONSTANT] = True
    is_stated = ~np.isin(part.sources, [FIXED, TABLE])
    for kind, is_of_kind in (("constants", is_constant), ("slopes", ~is_constant)):
        if places := _named(is_of_kind & (part.sources == TABLE)):
            table = as_table({name: part.table[:, j, i] for name, (j, i) in places.items()})
            own = None if weights is None else as_table(weights)[table.index]
            block.add_component(kind, RandomParam(list(places), samples=table, weights=own))
            # The weights of one table hold for all.
            weights = None
            for name, (j, i) in places.items():
                coefficients[j][i] = block.component(kind)[name]
    if places := _named(is_stated):
        names = list(places)[:: -1 if form == REORDERED else 1]
        stated = {name: part.distributions[places[name]] for name in names}
        block.stated = RandomParam(list(places), distribution=stated)
        for name, (j, i) in places.items():
            coefficients[j][i] = block.stated[name]
    return coefficients


def _named(mask):
    return {f"row{j}_column{i}": (j, i) for j, i in np.argwhere(mask).tolist()}
