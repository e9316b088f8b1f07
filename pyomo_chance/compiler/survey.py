"""A survey lists a model's active components, and what is random or recourse in each."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from pyomo.core.base import Block, Constraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import DerivativeVar

from ..errors import ModelError, OptionError
from ..modeling.chance_constraint import ChanceConstraint, ChanceConstraintData
from ..modeling.decision_rule import DecisionRuleData, is_rule
from ..modeling.recourse_var import RecourseVarData, variables_in
from .determined import order_of_definitions
from .deterministic import Subject, built, describe
from .reader import means_in, random_params, tails_in
from .sources import Sampling, Sources
from .stages import Stages


class Survey:
    """A model's active components, and the random parameters in each."""

    def __init__(self, model: Any, whole: bool = True) -> None:
        """Unless `whole`, components that need a transformation of their own are passed over."""
        _require_concrete(model)
        if whole:
            _require_solvable(model)
        self.model, self.stages = model, Stages(model.model())
        active = list(model.component_data_objects(Constraint, active=True))
        self.chances = [c for c in active if isinstance(c, ChanceConstraintData)]
        self.constraints = [c for c in active if not isinstance(c, ChanceConstraintData)]
        self.ordered_sets = list(model.component_data_objects(SOSConstraint, active=True))
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(f"'{objective.name}'" for objective in objectives)
            raise ModelError(f"The objectives {names} are all active. Deactivate all but one.")
        self.objective: Any = objectives[0] if objectives else None

        self.averages: list[list[Any]] = []
        self.meetings = [random_params(chance.rows, self.averages) for chance in self.chances]
        # The ordinary constraints, ordered sets and chance constraints that mention recourse, and
        # the random parameters that the recourse sees.
        self.in_every_scenario: list[Any] = []
        self.sets_in_every_scenario: list[Any] = []
        self.with_recourse: set[int] = set()
        self.seen_by_recourse: list[Any] = []
        # The members of decision rules that see something, and the recourse that is substituted
        # beside them, each with the equality that gives it.
        self.rules: list[Any] = []
        self.determined: list[tuple[Any, Any]] = []
        self._substituted: set[int] = set()
        # Where that leaves no second stage: the rows of every scenario, as a chance constraint.
        self.guard: Any = None
        # The ordinary constraints with an Expectation or a CVaR of the second stage.
        self.mean_limits: list[Any] = []
        self.has_recourse = self.stages.has_recourse and self._find_recourse()
        self._require_tails_outside_scenarios()
        # The ordinary components that hold an Expectation or a CVaR.
        self.averaging = []
        for component in (*objectives, *self.constraints):
            before = len(self.averages)
            for param in random_params([component.expr], self.averages):
                raise ModelError(
                    f"{Subject(component)} uses RandomParam '{param.name}', which has no single "
                    "value. Put it inside Expectation(...), or use a ChanceConstraint."
                )
            if len(self.averages) > before:
                self.averaging.append(component)

    def _require_tails_outside_scenarios(self) -> None:
        rows = [(c, c.expr) for c in self.in_every_scenario]
        if self.averages:
            rows += [(chance, row) for chance in self.chances for row in chance.rows]
        for component, row in rows:
            if any(not variable.fixed for variable in variables_in(tails_in(row))):
                raise ModelError(
                    f"{Subject(component)} holds scenario by scenario, so it takes no CVaR. Use a "
                    "Var in its place, and add the constraint CVaR(...) <= that Var."
                )

    def _find_recourse(self) -> bool:
        recourse_in = self.stages.recourse_in

        def split(items: list[Any], parts: Callable[[Any], Any]) -> tuple[list[Any], list[Any]]:
            """The items without recourse, and those with it."""
            by_stage: tuple[list[Any], list[Any]] = [], []
            for item in items:
                by_stage[recourse_in(parts(item)) is not None].append(item)
            return by_stage

        is_single_stage = self._find_rules()
        self.constraints, self.in_every_scenario = split(self.constraints, self._unless_averaged)
        self._rewrite_rows(is_single_stage)
        self.ordered_sets, self.sets_in_every_scenario = split(
            self.ordered_sets, lambda ordered: ordered.get_variables()
        )
        _, chances = split(self.chances, lambda chance: chance.rows)
        self.with_recourse = set(map(id, chances))
        rows = [(c, c.expr) for c in self.in_every_scenario]
        rows += [(chance, row) for chance in chances for row in chance.rows]
        for component, row in rows:
            for found in filter(self.is_second_stage, variables_in(means_in(row))):
                raise ModelError(
                    f"{Subject(component)} has {recourse_subject(found)} inside an Expectation, "
                    "but holds scenario by scenario. Use a Var in place of the mean, and limit "
                    "the mean by that Var in a constraint of its own."
                )
        costs = []
        if self.objective is not None:
            if (found := recourse_in([self.objective.expr], into_means=False)) is not None:
                raise ModelError(
                    f"{Subject(self.objective)} uses {recourse_subject(found)}, which has no "
                    f"single value. Put it inside Expectation(...){_other_remedy(found)}."
                )
            means = means_in(self.objective.expr)
            costs = [mean.args[0] for mean in means if recourse_in([mean]) is not None]
        for constraint in self.constraints:
            means = [mean for mean in means_in(constraint.expr) if self.has_second_stage(mean)]
            self.mean_limits += [constraint] if means else []
            costs += [mean.args[0] for mean in means]
        seen = [item for member in self.rules for item in member.sees]
        self.averages += [random_params(seen, [])] if seen else []
        expressions = [row for _, row in rows] + costs + seen
        self.seen_by_recourse = random_params(expressions, self.averages)
        for c, chance in enumerate(self.chances):
            if id(chance) in self.with_recourse:
                self.meetings[c] = self.seen_by_recourse
        return not is_single_stage and bool(rows or costs or self.sets_in_every_scenario)

    def _find_rules(self) -> bool:
        """Returns whether there are rules, and substitution leaves no second stage."""
        expressions = [c.expr for c in self.constraints] + [r for c in self.chances for r in c.rows]
        expressions += [] if self.objective is None else [self.objective.expr]
        expressions += [v for ordered in self.ordered_sets for v in ordered.get_variables()]
        used = {id(v): v for v in variables_in(expressions) if self.stages.is_recourse(v)}
        self.rules = list(filter(is_rule, used.values()))
        self._substituted = {id(member) for member in self.rules if is_rule(member, "affine")}
        in_sets = (v for ordered in self.ordered_sets for v in ordered.get_variables())
        if (
            not self.rules
            or len(self._substituted) < len(self.rules)
            or any(id(v) in used for v in in_sets)
        ):
            return False
        others = [variable for key, variable in used.items() if key not in self._substituted]
        plain = [c for c in self.constraints if not means_in(c.expr)]
        if (order := order_of_definitions(others, plain)) is None:
            return False
        self.determined, self._substituted = order, set(used)
        return True

    def _unless_averaged(self, constraint: Any) -> list[Any]:
        """A mean of recourse has one value, as a first-stage expression does."""
        return list(variables_in([constraint.expr], into_means=False))

    def _rewrite_rows(self, is_single_stage: bool) -> None:
        """What is substituted loses the equality that gives it, and its bounds become rows."""
        defining = {id(equality) for _, equality in self.determined}
        rows = [c for c in self.in_every_scenario if id(c) not in defining]
        for variable in [*self.rules, *(variable for variable, _ in self.determined)]:
            low, high, *_ = describe(variable)
            if self.is_substituted(variable) and (low > -math.inf or high < math.inf):
                name = f"the bounds of {variable.name}"
                rows.append(built(Constraint(expr=(low, variable, high), name=name)))
        if not is_single_stage:
            self.in_every_scenario = rows
        elif rows:
            name = "the rows that the decision rules must always meet"
            self.guard = built(
                ChanceConstraint(expr=[c.expr for c in rows], probability=1, name=name)
            )
            self.chances.append(self.guard)
            self.meetings.append([])

    def is_substituted(self, variable: Any) -> bool:
        return id(variable) in self._substituted

    def is_second_stage(self, variable: Any) -> bool:
        return self.stages.is_recourse(variable) and not self.is_substituted(variable)

    def has_second_stage(self, expr: Any) -> bool:
        return any(map(self.is_second_stage, variables_in([expr])))

    @property
    def together(self) -> list[list[Any]]:
        """The groups of random parameters that must share their scenarios."""
        return [*self.meetings, self.seen_by_recourse]

    def sources(self, sampling: Sampling) -> Sources:
        return Sources(self.together, self.averages, sampling, self._default_count())

    def numbers_of(self, constraint: Any) -> list[int]:
        """The places of a chance constraint, or of an indexed one's members."""
        if isinstance(constraint, str):
            constraint = self.model.find_component(constraint) or constraint
        numbers = [
            c
            for c, chance in enumerate(self.chances)
            if chance is constraint or chance.parent_component() is constraint
        ]
        if not numbers:
            raise OptionError(f"'{constraint}' is not an active ChanceConstraint of this model.")
        return numbers

    def keep_only(self, ids: set[int]) -> None:
        """Leave the other chance constraints out of the compilation."""
        kept = [i for i, chance in enumerate(self.chances) if id(chance) in ids]
        self.chances = [self.chances[i] for i in kept]
        self.meetings = [self.meetings[i] for i in kept]

    def _default_count(self) -> int:
        """Enough scenarios that some hundreds fail, or thousands where a guarantee is wanted."""
        count = 10_000
        for chance in self.chances:
            probability, violations, confidence, *_ = chance._target()
            if probability is not None and probability < 1:
                failures = 500 if confidence is None else 5_000
                count = max(count, min(round(failures / (1 - probability)), 1_000_000))
                if confidence is not None:
                    least = -math.log1p(-confidence) / (1 - probability)
                    count = max(count, math.ceil(4 * least))
            count = max(count, 2 * (violations or 0))
        return count


def recourse_subject(variable: Any) -> str:
    if isinstance(variable, DecisionRuleData):
        return variable._subject
    if isinstance(variable, RecourseVarData):
        return f"RecourseVar '{variable.name}'"
    return f"Pyomo's variable '{variable.name}' of a component with recourse"


def _other_remedy(variable: Any) -> str:
    if isinstance(variable, RecourseVarData):
        return ""
    return ", or set a Var equal to it and use that, if it is one decision for all scenarios"


def _require_concrete(model: Any) -> None:
    if not hasattr(model, "component_data_objects"):
        raise ModelError(f"Expected a Pyomo model, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract. Call create_instance() first.")


def _require_solvable(model: Any) -> None:
    for derivative in model.component_objects(DerivativeVar, active=True):
        raise ModelError(
            f"{Subject(derivative)} is not discretised, so nothing ties it to its variable. "
            'Apply TransformationFactory("dae.finite_difference") or "dae.collocation" first.'
        )
    understood = (Block, Constraint, Objective, SOSConstraint, Suffix)
    for ctype in model.collect_ctypes(active=True):
        if issubclass(ctype, ActiveComponent) and ctype not in understood:
            for component in model.component_data_objects(ctype, active=True):
                raise ModelError(
                    f"{Subject(component)} cannot be solved as it is. Transform it first, "
                    'for example with TransformationFactory("gdp.bigm"), or deactivate it.'
                )
