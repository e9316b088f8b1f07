"""All three transformations compile the model, add the new rows, and replace the means.

The rows hold numbers, so mutable Params and fixed variables count with their present values.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Transformation
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from ..algebra.program import Program
from ..compiler.model import Compiled, compile_model
from ..compiler.reader import tails_in
from ..compiler.survey import Survey
from ..errors import ModelError, OptionError
from ..formulations.extensive import Copies
from ..formulations.tails import with_tails_written_out
from ..masters.pyomo_model import bodies, expression, finite, objective_of, relation
from ..modeling.chance_constraint import ChanceConstraintData
from ..modeling.expectation import ExpectationExpression
from ..requirements import require_transformation
from ..solving.options import Options
from .pyomos_own import extend_pyomos_transformations

extend_pyomos_transformations()


class ChanceTransformation(Transformation):
    # As it is registered. The block that it adds has this name too, with an underscore.
    NAME: ClassVar[str]
    TAKES_CONFIDENCE: ClassVar[bool] = False
    OPTIONS: ClassVar[tuple[str, ...]]

    def _extend(self, compiled: Compiled, options: Options) -> tuple[Program, Copies | None]:
        """The compiled program, with columns and rows that stand for its chance constraints."""
        raise NotImplementedError

    def _create_using(self, model: Any, **keywords: Any) -> Any:
        # The options name components of the original, and the clone needs its own.
        memo: dict[Any, Any] = {}
        clone = model.clone(memo)
        if keywords.get("targets") is not None:
            keywords["targets"] = [memo.get(id(t), t) for t in _listed(keywords["targets"])]
        if hasattr(keywords.get("big_m"), "items"):
            pairs = keywords["big_m"].items()
            keywords["big_m"] = {memo.get(id(owner), owner): limit for owner, limit in pairs}
        self._apply_to(clone, **keywords)
        return clone

    def _apply_to(self, model: Any, targets: Any = None, **keywords: Any) -> None:
        options = Options.of(keywords, only=("scenarios", "seed", "draw_limit", *self.OPTIONS))
        survey = Survey(model, whole=False)
        for disjunction in survey.stages.choices:
            if disjunction.active:
                raise ModelError(
                    f"Disjunction '{disjunction.name}' is decided in each scenario, so its rows "
                    'are needed. Apply TransformationFactory("gdp.bigm") before this one.'
                )
        sources = survey.sources(options.sampling)
        if targets is not None:
            chosen = _chances_in(model, targets) | {id(survey.guard)}
            if not survey.with_recourse <= chosen:
                raise OptionError("targets must include every chance constraint that has recourse.")
            survey.keep_only(chosen)
        for chance in survey.chances:
            if chance.confidence is not None and not self.TAKES_CONFIDENCE:
                raise ModelError(
                    f"{chance._subject} asks for a confidence, which an ordinary model cannot "
                    'certify. Use SolverFactory("asm"), or give max_violations=discard_budget(...).'
                )
        compiled = compile_model(survey, sources, options.tolerance)
        require_transformation(compiled.problem, self.NAME)
        program, copies = self._extend(compiled, options)
        program = with_tails_written_out(program)

        # Everything that can fail comes before the first change to the model.
        means = _MeanReplacer(compiled)
        replaced = []
        with_columns = set()
        for owner in survey.averaging:
            if tails_in(owner.expr) or survey.has_second_stage(owner.expr):
                with_columns.add(id(owner))
            else:
                replaced.append((owner, means.walk_expression(owner.expr)))
        if survey.chances or survey.has_recourse or survey.rules or with_columns:
            block, variables = _block(compiled, program, copies)
            model.add_component(unique_component_name(model, self.NAME.replace(".", "_")), block)
            if id(survey.objective) in with_columns:
                replaced.append(
                    (survey.objective, compiled.sense * objective_of(program, variables))
                )
            for i, constraint in enumerate(compiled.constraints):
                if id(constraint) in with_columns:
                    row = program.rows.select(np.arange(len(program.rows)) == i)
                    (body,) = bodies(row, variables)
                    replaced.append((constraint, relation(row.lower[0], body, row.upper[0])))
        for owner, expr in replaced:
            owner.set_value(expr)
        for component in (
            *survey.chances,
            *survey.in_every_scenario,
            *survey.sets_in_every_scenario,
            *(equality for _, equality in survey.determined),
        ):
            component.deactivate()


class _MeanReplacer(ExpressionReplacementVisitor):
    def __init__(self, compiled: Compiled) -> None:
        super().__init__(remove_named_expressions=True)
        self._reader = compiled.reader

    def beforeChild(self, node: Any, child: Any, child_idx: int) -> tuple[bool, Any]:
        if isinstance(child, ExpectationExpression):
            mean = self._reader.read(child, "Expectation").node()
            return False, expression(mean, self._reader.variables)
        return super().beforeChild(node, child, child_idx)


def _listed(targets: Any) -> list[Any]:
    is_one = (
        hasattr(targets, "ctype") or isinstance(targets, str) or not isinstance(targets, Iterable)
    )
    return [targets] if is_one else list(targets)


def _chances_in(model: Any, targets: Any) -> set[int]:
    """The ids of the chance constraints that are, or lie in, these components."""
    found: set[int] = set()
    for target in _listed(targets):
        component = model.find_component(target) if isinstance(target, str) else target
        if not hasattr(component, "ctype") or component.model() is not model.model():
            raise OptionError(f"targets: '{target}' is not a component of this model.")
        for member in component.values() if component.is_indexed() else [component]:
            if member.ctype is pyo.Block:
                found.update(map(id, member.component_data_objects(pyo.Constraint, active=True)))
            elif isinstance(member, ChanceConstraintData):
                found.add(id(member))
            else:
                raise OptionError(f"targets: '{target}' is neither a ChanceConstraint nor a Block.")
    return found


def _block(compiled: Compiled, program: Program, copies: Copies | None) -> tuple[Any, list[Any]]:
    """The columns and rows that `program` has beyond the compiled one, and all its variables."""
    original = compiled.problem.program
    block = pyo.Block(concrete=True)
    by_column = dict(enumerate(compiled.variables)) | _recourse_copies(compiled, block, copies)
    if compiled.rules is not None:
        block.rule = compiled.rules.variables
    for tail in () if compiled.problem.stage is None else compiled.problem.stage.tails:
        # Its own variable belongs to no model, so it gets an auxiliary one.
        del by_column[tail.threshold]
    added = np.setdiff1d(np.arange(program.size), list(by_column))
    is_binary = program.integer[added]
    block.fails = pyo.Var(range(int(is_binary.sum())), domain=pyo.Binary)
    block.auxiliary = pyo.Var(range(int((~is_binary).sum())))
    binaries, reals = iter(block.fails.values()), iter(block.auxiliary.values())
    for column, binary in zip(added, is_binary, strict=True):
        by_column[column] = next(binaries if binary else reals)
        by_column[column].bounds = finite(program.lower[column]), finite(program.upper[column])
    variables = [by_column[column] for column in range(program.size)]

    rows = program.rows.select(np.arange(len(program.rows)) >= len(original.rows))
    lengths = np.diff(rows.starts)
    block.rows = pyo.ConstraintList()
    for chance in compiled.problem.chances:
        if chance.probability_column is not None:
            # The user's own bounds on a probability may be wider, and are not ours to change.
            block.rows.add(relation(0.0, variables[chance.probability_column], 1.0))
    for i, body in enumerate(bodies(rows, variables)):
        if lengths[i] or i in rows.curves:
            block.rows.add(relation(rows.lower[i], body, rows.upper[i]))
        elif rows.upper[i] < -1e-9:
            # Several writers reject a constant row, so a bounded variable carries the conflict.
            if block.component("zero") is None:
                block.zero = pyo.Var(bounds=(0, 0))
            block.rows.add(block.zero <= float(rows.upper[i]))
    return block, variables


def _recourse_copies(compiled: Compiled, block: Any, copies: Copies | None) -> dict[int, Any]:
    """By column: the mean cost, and ``recourse[scenario's position, name]``."""
    stage, mean_cost = compiled.problem.stage, {}
    if stage is None or copies is None:
        return {}
    if stage.cost is not None:
        block.mean_recourse_cost = pyo.Var()
        mean_cost[stage.cost_column] = block.mean_recourse_cost
    members = {compiled.recourse[i].name: compiled.recourse[i] for i in copies.copied}
    block.recourse = pyo.Var(
        np.flatnonzero(stage.weights).tolist(),
        list(members),
        domain=lambda block, scenario, name: members[name].domain,
        bounds=lambda block, scenario, name: members[name].bounds,
    )
    return mean_cost | dict(
        zip(copies.columns[:, copies.copied].ravel(), block.recourse.values(), strict=True)
    )
