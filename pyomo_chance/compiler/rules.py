"""Decision rules are rewritten here, in terms of new first-stage variables.

An affine member becomes a constant plus a slope times each thing that it sees. A member of a table
stays a variable of the scenario, which must equal the entry for the combination that it sees there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import Any as AnyIndex
from pyomo.core.base import Var

from ..algebra.arrays import Array
from ..algebra.formula import ONE
from ..errors import ModelError
from ..modeling.decision_rule import Fit, is_rule
from ..scenarios.lookups import Lookups, places_among
from ..scenarios.problem import Slopes
from .determined import solved_for
from .forms import Form
from .means import Visible
from .reader import Reader
from .seen import Seen
from .sources import Sources, Table
from .stochastic import Declared, pilot_of, read_rows, terms_of
from .survey import Survey

SUBJECT = "The decision rules"


@dataclass(frozen=True, eq=False)
class Member:
    """One member of a rule, as it is compiled."""

    variable: Any
    # The feature of each thing that it sees, and its own columns.
    features: list[int]
    columns: Array
    # For a table: each column's combination, and whether a scenario that may be looked at has it.
    combinations: Array | None
    is_trained: Array

    def fit(self, x: Array, is_met: Array) -> Fit:
        """`is_met` is a mask of the columns that are entries of a scenario that was searched."""
        names = [str(item) for item in self.variable.sees]
        values = x[self.columns]
        if self.combinations is None:
            return Fit(names, values)
        kept = is_met[self.columns]
        return Fit(names, values[kept], self.combinations[kept])


class Rules:
    """It makes the variables of a model's rules, and has the reader substitute what it can."""

    def __init__(
        self,
        survey: Survey,
        reader: Reader,
        sources: Sources,
        visible: Visible = lambda count: None,
        fits: dict[int, Fit] | None = None,
    ) -> None:
        """`fits`, by the id of each member, give the variables' values and the tables' entries."""
        features = [seen_features(member, reader) for member in survey.rules]
        self.features = {feature for own in features for feature in own}
        self.table = sources.table(SUBJECT, reader.features, self.features, survey.seen_by_recourse)
        # It belongs to no model, unless a transformation adds it to one.
        self.variables = Var(AnyIndex, dense=False, name="rule")
        self.variables.construct()
        self._seen = Seen(self.table, visible)
        self.rewritten = [*survey.rules, *(variable for variable, _ in survey.determined)]
        self._deviations: dict[int, float] = {}
        self.members = [
            self._member(variable, own, reader, None if fits is None else fits[id(variable)])
            for variable, own in zip(survey.rules, features, strict=True)
        ]
        for variable, equality in survey.determined:
            reader.substitute(variable, solved_for(variable, equality, reader))

    def _member(
        self, variable: Any, features: list[int], reader: Reader, fit: Fit | None
    ) -> Member:
        if is_rule(variable, "table"):
            given, visible = self._seen.combinations(features)
            combinations = given if fit is None else fit.combinations
            assert combinations is not None
            is_trained = places_among(combinations, visible) >= 0
            labels = [f"entry {place}" for place in range(len(combinations))]
        else:
            combinations = None
            is_trained = np.append(True, self._seen.adds_something(features))
            labels = ["constant", *(f"slope {place}" for place in range(len(features)))]
        own = [self.variables[f"{variable.name}, {label}"] for label in labels]
        for place, entry in enumerate(own):
            if combinations is not None:
                entry.domain, entry.bounds = variable.domain, variable.bounds
            elif fit is None and not is_trained[place]:
                entry.bounds = 0, 0
            if fit is not None:
                entry.set_value(float(fit.values[place]), skip_validation=True)
        columns = np.array([reader.column(entry) for entry in own], dtype=int)
        if combinations is None:
            deviations = self._seen.deviations(features)
            self._deviations.update(zip(columns[1:].tolist(), deviations, strict=True))
            pairs = zip([ONE, *features], columns.tolist(), strict=True)
            reader.substitute(variable, Form(dict.fromkeys(pairs, 1.0)))
        return Member(variable, features, columns, combinations, is_trained | (fit is not None))

    @property
    def slopes(self) -> Slopes | None:
        if not self._deviations:
            return None
        return Slopes(np.array(list(self._deviations)), np.array(list(self._deviations.values())))

    def read_together(
        self, survey: Survey, reader: Reader, sources: Sources, visible: Visible
    ) -> tuple[dict[int, Declared], Table]:
        """Without a second stage: the chance constraints that mention a rule, on one table."""
        params = survey.seen_by_recourse
        forms = {
            c: read_rows(chance.rows, chance._subject, reader)
            for c, chance in enumerate(survey.chances)
            if id(chance) in survey.with_recourse
        }
        rows = [form for own, _ in forms.values() for form in own]
        rows += [reader.read(variable, SUBJECT) for variable, _ in survey.determined]
        used = self.features.union(*(form.features() for form in rows))
        table = sources.table(SUBJECT, reader.features, used, params)
        pilot, declared = pilot_of(table, visible), {}
        for c, (own, origin) in forms.items():
            chance = survey.chances[c]
            terms = terms_of(own, table, chance._subject)
            declared[c] = Declared(
                chance, chance._target(), params, terms, table, np.array(origin), pilot
            )
        return declared, table

    def lookups(self, table: Table, recourse: Sequence[Any]) -> Lookups | None:
        """For the tables: which entry each scenario of the second stage meets."""
        place = {id(variable): i for i, variable in enumerate(recourse)}
        members = [member for member in self.members if id(member.variable) in place]
        if not members:
            return None
        features = table.features.take(np.arange(table.features.count))
        entries = []
        for member in members:
            assert member.combinations is not None
            seen = features[:, [table.column[feature] for feature in member.features]]
            found = places_among(seen, member.combinations[member.is_trained])
            entries.append(np.append(member.columns[member.is_trained], -1)[found])
        places = np.array([place[id(member.variable)] for member in members])
        return Lookups(places, np.column_stack(entries))


def seen_features(member: Any, reader: Reader) -> list[int]:
    features = []
    for item in member.sees:
        form = reader.read(item, member._subject)
        (feature, _), *others = form.linear
        is_plain = not others and feature != ONE and form.linear[feature, ONE] == 1
        features.append(feature if is_plain else reader.features.of_function(form.node()))
    return features


def stored_fits(survey: Survey) -> dict[int, Fit]:
    """Those of the last solve that was loaded."""
    fits = {}
    for member in survey.rules:
        if (fit := member.parent_component()._fits.get(member.index())) is None:
            raise ModelError(f"{member._subject} has no values. Solve the model first.")
        fits[id(member)] = fit
    return fits
