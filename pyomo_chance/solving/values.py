"""The values of recourse variables and of rules are worked out here, on any scenarios."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..compiler.evaluation import sources_of_last_solve
from ..compiler.forms import FeatureList
from ..compiler.model import Compiled, compile_model
from ..compiler.reader import Reader, random_params
from ..compiler.rules import SUBJECT, seen_features
from ..compiler.sources import Sources
from ..compiler.stochastic import terms_of
from ..compiler.survey import Survey
from ..data.distributions import Distribution
from ..errors import DataError, OptionError
from ..modeling.decision_rule import DecisionRule, DecisionRuleData, Fit
from ..modeling.random_param import RandomParam
from ..scenarios.features import Features
from ..scenarios.lookups import places_among
from ..scenarios.terms import RowValues
from .fresh import recourse_as_solved
from .options import Options
from .report import RecourseValues, Report
from .task import Task

# So many fresh draws estimate a risk of 5% to within 3% of itself.
_DEFAULT_DRAWS = 100_000


@dataclass(frozen=True, eq=False)
class _Lines:
    """A table of values, whose lines are worked out only when they are read or stored."""

    values: RowValues
    features: Features

    def __len__(self) -> int:
        return self.features.count

    def __getitem__(self, lines: Any) -> Array:
        return self.values(self.features.take(np.arange(len(self))[lines]))

    def __reduce__(self) -> tuple[Any, ...]:
        return np.array, (self[:],)


def recourse_tables(
    compiled: Compiled, x: Array, recourse: Array | None
) -> dict[str, RecourseValues]:
    """By name, each `RecourseVar` and `DecisionRule` that an active row uses."""
    stage = compiled.problem.stage
    rules = compiled.rules
    reader = compiled.reader
    tables = {}
    if stage is not None and recourse is not None:
        tables = _by_owner(list(compiled.recourse), recourse, stage.labels)
    # A member that sees nothing is an ordinary variable, and a table's is among the recourse.
    constant = [v for v in compiled.variables if isinstance(v, DecisionRuleData)]
    if rules is None:
        values = x[[reader.column(member) for member in constant]]
        return tables | _by_owner(constant, values[None], None)
    owners = _owners([*rules.rewritten, *constant])
    members = [member for owner in owners for member in owner.values() if reader.knows(member)]
    forms = [reader.read(member, SUBJECT) for member in members]
    table = compiled.rule_table
    terms = terms_of(forms, table, SUBJECT)
    if stage is None or recourse is None:
        return _by_owner(members, _Lines(terms.at(x), table.features), table.labels)
    values = stage.values(terms, x, np.nan_to_num(recourse))
    places = {id(member): place for place, member in enumerate(compiled.recourse)}
    for place, member in enumerate(members):
        if id(member) in places:
            values[:, place] = recourse[:, places[id(member)]]
    return tables | _by_owner(members, values, stage.labels)


def _by_owner(members: list[Any], values: Any, labels: Any) -> dict[str, RecourseValues]:
    place = {id(member): i for i, member in enumerate(members)}
    tables = {}
    for owner in _owners(members):
        columns = [place.get(id(member), -1) for member in owner.values()]
        tables[owner.name] = RecourseValues(list(owner.keys()), columns, values, labels)
    return tables


def fitted_rules(compiled: Compiled, task: Task, x: Array) -> list[tuple[Any, dict[Any, Fit]]]:
    """Each `DecisionRule` that an active row uses, with its members' fits in order."""
    stage = (task.unseen or task.problem).stage
    is_met = np.zeros(len(x) + 1, dtype=bool)
    if stage is not None and stage.lookups is not None:
        is_met[stage.lookups.entries] = True
    members = [] if compiled.rules is None else compiled.rules.members
    fits = {id(member.variable): member.fit(x, is_met) for member in members}
    used = [member.variable for member in members]
    for column, variable in enumerate(compiled.variables):
        if isinstance(variable, DecisionRuleData):
            # It sees nothing, and so has only its constant.
            fits[id(variable)] = Fit([], x[[column]])
            used.append(variable)
    return [
        (owner, {index: fits[id(own)] for index, own in owner.items() if id(own) in fits})
        for owner in _owners(used)
    ]


def _owners(members: list[Any]) -> list[Any]:
    return list({id(m.parent_component()): m.parent_component() for m in members}.values())


def fresh_sources(survey: Survey, samples: Mapping[Any, Any] | None, options: Options) -> Sources:
    """The given samples in place of their parameters' own, and new draws of the distributions."""
    if samples is not None and not isinstance(samples, Mapping):
        raise OptionError("samples= maps each RandomParam to its data, as in {model.r: fresh}.")
    replacements = {}
    for key, data in (samples or {}).items():
        param = survey.model.find_component(key) if isinstance(key, str) else key
        if not isinstance(param, RandomParam) or param.model() is not survey.model.model():
            raise OptionError(f"samples: '{key}' is not a RandomParam of this model.")
        replacements[id(param)] = param._read(data)
    users = [(member._subject, random_params(member.sees, [])) for member in survey.rules]
    for user, params in [*users, *((None, params) for params in survey.together)]:
        for param in params:
            if id(param) not in replacements and not isinstance(param._source, Distribution):
                seen = f", which {user} sees," if user else ""
                raise DataError(
                    f"RandomParam '{param.name}'{seen} has no distribution to draw from, and its "
                    "own scenarios would flatter the answer. "
                    f"Pass samples={{model.{param.name}: fresh}}."
                )
    sampling = replace(options.sampling, stream=1, replacements=replacements)
    return Sources(survey.together, [], sampling, _DEFAULT_DRAWS)


def on_fresh_scenarios(
    survey: Survey,
    samples: Mapping[Any, Any] | None,
    options: Options,
    fits: dict[int, Fit] | None = None,
) -> Compiled:
    """The model with new scenarios in its rows. Any Expectation keeps the model's own mean."""
    fresh = fresh_sources(survey, samples, options)
    averaged = [param for params in survey.averages for param in params]
    own = sources_of_last_solve(survey.together, survey.averages, averaged)
    return compile_model(survey, fresh, options.tolerance, sources_of_means=own, fits=fits)


def _on_new_samples(report: Report, owner: Any, samples: Mapping[Any, Any]) -> RecourseValues:
    """What the report's answer does there, whatever the model's variables hold by now."""
    survey = Survey(owner.model())
    first_stage = report._first_stage or {}
    fits = {
        id(member): (report._rules or {})[member.parent_component().name][member.index()]
        for member in survey.rules
    }
    if isinstance(owner, DecisionRule):
        return _rule_on(survey, owner, report, samples)
    options = Options(solver=report._solver)
    survey.keep_only(survey.with_recourse)
    compiled = on_fresh_scenarios(survey, samples, options, fits)
    x = np.nan_to_num(compiled.problem.program.start)
    for column, variable in enumerate(compiled.variables):
        x[column] = first_stage.get(variable.name, x[column])
    stage = compiled.problem.stage
    recourse = None if stage is None else recourse_as_solved(compiled.problem, options, x)
    return recourse_tables(compiled, x, recourse)[owner.name]


def _rule_on(
    survey: Survey, owner: Any, report: Report, samples: Mapping[Any, Any]
) -> RecourseValues:
    """A rule needs only what it sees."""
    fits = (report._rules or {})[owner.name]
    reader = Reader(FeatureList(), lambda form, _: form)
    members = [owner[index] for index in fits]
    seen = random_params([item for member in members for item in member.sees], [])
    given = (
        [key for key in samples if isinstance(key, RandomParam)]
        if isinstance(samples, Mapping)
        else []
    )
    survey.rules = [member for member in members if member.sees]
    survey.meetings = []
    survey.seen_by_recourse = seen or given
    features = [seen_features(member, reader) for member in members]
    used = {feature for own in features for feature in own}
    sources = fresh_sources(survey, samples, Options())
    table = sources.table(SUBJECT, reader.features, used, survey.seen_by_recourse)
    lines = table.features.take(np.arange(table.features.count))
    values = []
    for fit, own in zip(fits.values(), features, strict=True):
        known = lines[:, [table.column[feature] for feature in own]]
        if fit.combinations is None:
            values.append(fit.values[0] + known @ fit.values[1:])
        else:
            values.append(np.append(fit.values, np.nan)[places_among(known, fit.combinations)])
    return _by_owner(members, np.column_stack(values), table.labels)[owner.name]


Report._on_new_samples = staticmethod(_on_new_samples)
