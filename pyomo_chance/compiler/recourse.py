"""The second stage is read here: recourse variables, their rows and their cost, on one table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.base import Binary, Constraint, Piecewise, Var

from ..algebra.arrays import Array
from ..algebra.formula import ONE, variables_of
from ..algebra.program import Program, Rows
from ..algebra.units import unit_for
from ..errors import ModelError
from ..modeling.chance_constraint import Target
from ..modeling.expectation import Expectation
from ..modeling.recourse_var import RecourseVar, variables_in
from ..scenarios.second_stage import RecourseTail, SecondStage
from .deterministic import Subject, built, describe
from .forms import Form
from .means import Visible
from .reader import Reader, means_in, tails_in
from .sources import Sources
from .stochastic import Declared, pilot_of, read_rows, terms_of
from .survey import Survey

_SUBJECT = "The recourse"


class StageReader:
    """Numbers the columns: the first stage's, those for the means of recourse, then the recourse's.

    Its `mean_of` keeps recourse out of the averaging. It puts a stand-in column in its place, which
    `without_recourse` then takes out of the objective, and `with_mean_columns` out of the rows.
    Each constraint with such means has one column for their sum, and the last is for the cost.
    """

    def __init__(self, survey: Survey, reader: Reader, average: Callable[..., Form]) -> None:
        self._survey, self._reader, self._average = survey, reader, average
        is_recourse = survey.is_second_stage
        # The constraints that hold in every scenario: the user's, and those that stand in for more.
        self.constraints = list(survey.in_every_scenario)
        for ordered in survey.sets_in_every_scenario:
            self.constraints += _with_binaries(ordered)
        objective = [] if survey.objective is None else [survey.objective.expr]
        tails = self._rewrite_tails(objective + [c.expr for c in survey.mean_limits])
        rows = [c.expr for c in (*survey.constraints, *self.constraints)]
        rows += [row for chance in survey.chances for row in chance.rows]
        found = [own for own in variables_in(objective + rows) if not survey.is_substituted(own)]
        for variable in found:
            if not is_recourse(variable) and not variable.fixed:
                reader.column(variable)
        self.variable_count = len(reader.variables)
        # A multiplier turns a limit into a cost, so limits need the column of the cost too.
        self._has_cost = bool(survey.mean_limits) or any(map(is_recourse, variables_in(objective)))
        for constraint in survey.mean_limits:
            reader.column(built(Var(name=f"the mean in {constraint.name}")))
        if self._has_cost:
            reader.column(built(Var(name="the mean recourse cost")))
        self._first_size = len(reader.variables)
        for variable in filter(is_recourse, found):
            reader.column(variable)
        for variable in self.variables:
            # A solve leaves the scenarios' values here, also for a variable that Pyomo made.
            vars(variable.parent_component()).setdefault("_last_values", {})
            low, high, *_ = describe(variable)
            if low > high:
                # A scenario's program cannot have crossed bounds, but it can be infeasible.
                name = f"the upper bound of {variable.name}"
                self.constraints.append(built(Constraint(expr=variable <= high, name=name)))
        self._size = len(reader.variables)
        self.tails = tuple(
            RecourseTail(reader.column(threshold), reader.column(excess) - self._first_size, share)
            for threshold, excess, share in tails
        )
        self._means: list[Form] = []
        self._costs: list[Form] = []
        self._cost = Form()

    def _rewrite_tails(self, expressions: list[Any]) -> list[tuple[Any, Any, float]]:
        """A CVaR of recourse is a threshold, plus the mean excess over it divided by the share."""
        tails = {id(tail): tail for expr in expressions for tail in tails_in(expr)}
        found: list[tuple[Any, Any, float]] = []
        for tail in filter(self._survey.has_second_stage, tails.values()):
            if tail.share() == 1:
                continue
            if any(map(self._survey.has_second_stage, means_in(tail.args[0]))):
                raise ModelError(
                    f"'{tail}' has a mean of recourse inside a CVaR. Move it outside: "
                    "CVaR(cost - Expectation(cost), p) is CVaR(cost, p) - Expectation(cost)."
                )
            name = f"CVaR {len(found) + 1}"
            threshold = built(Var(name=f"the threshold of {name}", initialize=0.0))
            excess = built(RecourseVar(name=f"the excess of {name}", bounds=(0, None)))
            row = Constraint(expr=tail.args[0] - threshold - excess <= 0, name=name)
            self.constraints.append(built(row))
            self._reader.rewritten[id(tail)] = threshold + Expectation(excess) / tail.share()
            found.append((threshold, excess, tail.share()))
        return found

    @property
    def variables(self) -> list[Any]:
        """Those of the recourse."""
        return self._reader.variables[self._first_size :]

    def mean_of(self, form: Form, subject: Any, share: float = 1.0) -> Form:
        if share < 1:
            self._require_linear(form, subject)
            return self._average(form, subject, share)
        first, later = Form(), Form()
        for key, value in form.linear.items():
            (later if key[1] >= self._first_size else first).linear[key] = value
        for triple, value in form.products.items():
            (later if max(triple[1:]) >= self._first_size else first).products[triple] = value
        for part in form.curves:
            is_later = max(variables_of(part[1]), default=ONE) >= self._first_size
            (later if is_later else first).curves.append(part)
        mean = self._average(first, subject)
        if later != Form():
            self._require_linear(later, subject)
            mean.add(Form({(ONE, len(self._reader.variables)): 1.0}))
            # The reader asks for the bounds of any column that it finds in a nonlinear term.
            self._reader.variables.append(built(Var(name="a mean of recourse")))
            self._costs.append(later)
        return mean

    def without_recourse(self, objective: Form) -> Form:
        first = replace(objective, linear={})
        self._require_linear(first, Subject(self._survey.objective))
        for key, value in objective.linear.items():
            if key[1] >= self._size:
                self._cost.add(self._costs[key[1] - self._size], value)
            else:
                first.linear[key] = value
        if self._has_cost:
            first.linear[ONE, self._first_size - 1] = 1.0
        return first

    def with_mean_columns(self, rows: Rows) -> Rows:
        """The ordinary rows, each with one column for its means. The stand-ins are then gone."""
        constraints = self._survey.constraints
        limits = set(map(id, self._survey.mean_limits))
        places = [i for i, constraint in enumerate(constraints) if id(constraint) in limits]
        del self._reader.variables[self._size :]
        is_mean, signs = rows.column >= self._size, []
        for i in places:
            subject = Subject(constraints[i])
            if i in rows.curves:
                self._require_linear(Form(curves=[(1.0, rows.curves[i])]), subject)
            # A column lies above a nonlinear mean, so it must have an upper limit.
            signs.append(-1.0 if rows.upper[i] == np.inf else 1.0)
            own = is_mean & (rows.row == i)
            pairs = zip(rows.value[own].tolist(), rows.column[own].tolist(), strict=True)
            mean = Form.total((signs[-1] * v, self._costs[c - self._size]) for v, c in pairs)
            if not mean.is_affine and np.isfinite(rows.upper[i] - rows.lower[i]):
                raise ModelError(
                    f"{subject} limits a nonlinear mean of recourse from both sides, which is not "
                    "convex. Keep only one of its limits."
                )
            self._means.append(mean)
        if not places:
            return rows
        first = replace(
            rows, row=rows.row[~is_mean], column=rows.column[~is_mean], value=rows.value[~is_mean]
        )
        return first.plus(self.variable_count + np.arange(len(places)), np.array(signs), places)

    def _require_linear(self, form: Form, subject: Any) -> None:
        if max(variables_of(form.node()), default=ONE) >= self._size:
            raise ModelError(
                f"{subject} has an Expectation of recourse, or a CVaR of it, inside a nonlinear "
                "term or another mean. Add it to the other terms, times a number."
            )

    def read(self, sources: Sources, visible: Visible, seen: set[int]) -> dict[int, Declared]:
        """The chance constraints that mention recourse, by their number among all.

        `seen` are the features that decision rules see.
        """
        survey, reader, params = self._survey, self._reader, self._survey.seen_by_recourse
        forms = {
            c: read_rows(chance.rows, chance._subject, reader)
            for c, chance in enumerate(survey.chances)
            if id(chance) in survey.with_recourse
        }
        ordinary = [read_rows([c.expr], Subject(c), reader)[0] for c in self.constraints]
        always = [form for own in ordinary for form in own] or [Form.number(-1.0)]
        everything = [self._cost, *always, *(form for own, _ in forms.values() for form in own)]
        everything += self._means
        used = seen.union(*(form.features() for form in everything))
        table = sources.table(_SUBJECT, reader.features, used, params)
        pilot = pilot_of(table, visible)

        def declared(component: Any, target: Target, own: list[Form], origin: Any) -> Declared:
            terms = terms_of(own, table, getattr(component, "_subject", _SUBJECT))
            return Declared(component, target, params, terms, table, np.array(origin, int), pilot)

        origin = np.repeat(np.arange(len(ordinary)), [len(own) for own in ordinary])
        self.always = declared(None, Target(1.0, None, None), always, origin)
        self.cost = declared(None, Target(1.0, None, None), [self._cost], [0])
        self.means = [declared(None, Target(1.0, None, None), [own], [0]) for own in self._means]
        chances = survey.chances
        return {c: declared(chances[c], chances[c]._target(), *own) for c, own in forms.items()}

    def mean_rows(self) -> Rows:
        """The rows that hold in every scenario, at the mean of a few scenarios."""
        terms = self.always.terms
        mean = self.always.pilot.features.mean(axis=0)
        return terms.instantiate(np.tile(mean, (terms.count, 1)), np.arange(terms.count))

    def scale_rows(self, factors: Array) -> None:
        terms = self.always.terms
        scaled = replace(terms, coefficient=terms.coefficient * factors[terms.row])
        self.always = replace(self.always, terms=scaled)

    def stage(self, both: Program, chances: Sequence[int]) -> SecondStage:
        table = self.always.table
        count = table.features.count
        later = slice(self._first_size, None)
        both.upper[later] = np.maximum(both.upper, both.lower)[later]
        averaged = [*self.means, self.cost] if self._has_cost else []
        for column, item in enumerate(averaged, self.variable_count):
            sizes = item.typical_rows()
            size = float(sizes.value @ both.typical[sizes.column]) or 1.0
            both.typical[column] = size
            both.unit[column] = unit_for(np.array(size))
        return SecondStage(
            both,
            self._first_size,
            self.always.chance(both.typical, both.tolerance),
            tuple(chances),
            self.cost.terms if self._has_cost else None,
            np.full(count, 1 / count) if table.weights is None else table.weights,
            table.labels,
            means=tuple(item.terms for item in self.means),
            mean_columns=tuple(self.variable_count + place for place in range(len(self.means))),
            tails=self.tails,
        )


def _with_binaries(ordered: Any) -> list[Any]:
    """Rows for an ordered set in each scenario: a binary opens each run of `level` neighbours."""
    members = [variable for variable, _ in sorted(ordered.get_items(), key=lambda item: item[1])]
    runs = [
        built(RecourseVar(domain=Binary, name=f"{ordered.name}.run[{start}]"))
        for start in range(max(len(members) - ordered.level + 1, 1))
    ]
    rows = [sum(runs) <= 1]
    for place, variable in enumerate(members):
        low, high, *_ = describe(variable)
        if isinstance(ordered.parent_block().parent_component(), Piecewise):
            # Its weights have no upper bound, but they add up to 1.
            high = 1.0
        if not np.isfinite([low, high]).all():
            raise ModelError(
                f"{Subject(ordered)} has recourse, so it is stated with binaries in each scenario. "
                f"That needs both bounds on '{variable.name}'."
            )
        is_open = sum(runs[max(place - ordered.level + 1, 0) : place + 1])
        rows += [variable <= high * is_open] if high > 0 else []
        rows += [variable >= low * is_open] if low < 0 else []
    return [built(Constraint(expr=row, name=ordered.name)) for row in rows]
