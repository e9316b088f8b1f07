"""A chance constraint has rows that must hold with a stated probability."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
from pyomo.common.formatting import tabular_writer
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import Constraint, ConstraintData
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.initializer import ConstantInitializer, Initializer
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.numvalue import NumericValue, value

from .. import pyomo_private as private
from ..errors import ModelError, needs_chance_solver, warn
from .ambiguity import AmbiguitySet
from .recourse_var import RecourseVarData, first_recourse_in


class Target(NamedTuple):
    """What a chance constraint asks for, as it stands now."""

    probability: float | None
    max_violations: int | None
    confidence: float | None
    # A Var that stands for the probability. `probability` is then its lower bound.
    variable: Any = None
    ambiguity: AmbiguitySet | None = None


class ChanceConstraintData(ConstraintData):
    """One chance constraint.

    It is a Constraint because some solvers skip unknown components in silence. Every solver and
    writer asks a constraint for its expression, body or bounds, and this one answers with an error.
    """

    __slots__ = ("_rows", "_settings")

    def __init__(self, expr: Any = None, component: Any = None) -> None:
        self._rows: tuple[Any, ...] = ()
        # Values that were set on this member, in place of the component's, and the rows' names.
        # A further slot would break stored pickles.
        self._settings: dict[str, Any] = {}
        super().__init__(expr, component)

    @property
    def rows(self) -> tuple[Any, ...]:
        """The inequalities that must hold together."""
        return self._rows

    @property
    def _row_names(self) -> list[Any] | None:
        return self._settings.get("row_names")

    @property
    def expr(self) -> NoReturn:
        self.to_bounded_expression()

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> NoReturn:
        raise needs_chance_solver(
            f"{self._subject} is not an ordinary constraint (its inequalities are in .rows), and "
            "cannot go to a plain solver or writer, nor into a Disjunct."
        )

    @property
    def body(self) -> NoReturn:
        self.to_bounded_expression()

    @property
    def _subject(self) -> str:
        return f"ChanceConstraint '{self.name}'"

    def set_value(self, expr: Any) -> None:
        items = [pair for pair in _flattened(expr) if pair[1] is not Constraint.Skip]
        names = [path[0] if len(path) == 1 else path for path, _ in items]
        is_named = _has_names(expr)
        rows = tuple(
            self._inequality(item, f"{self._subject}, row {name!r}" if is_named else self._subject)
            for name, (_, item) in zip(names, items, strict=True)
        )
        if not rows:
            del self.parent_component()[self.index()]
            return
        self._rows = rows
        self._settings = {**self._settings, "row_names": names if is_named else None}
        probability, _, _, variable, _ = self._target(unset_allowed=True)
        if variable is None and probability is not None and probability < 0.5:
            warn(
                f"{self._subject}: probability={probability} is how often the rows must hold, "
                f"and may be inverted. For a risk of {probability}, give {1 - probability:g}."
            )

    @staticmethod
    def _inequality(item: Any, subject: str) -> Any:
        if isinstance(item, tuple) and len(item) == 3:
            item = RangedExpression(item, (False, False))
        if isinstance(item, tuple) and len(item) == 2 and first_recourse_in(item) is not None:
            item = EqualityExpression(item)
        if isinstance(item, EqualityExpression) and first_recourse_in([item]) is not None:
            return item
        if isinstance(item, EqualityExpression | tuple):
            raise ModelError(
                f"{subject}: '{item}' is an equality, which random terms almost never meet. "
                "Use an inequality or a range, and put certain equalities in a Constraint."
            )
        if item is Constraint.Feasible or item is Constraint.Infeasible:
            return InequalityExpression(item.args, False)
        if not isinstance(item, InequalityExpression | RangedExpression):
            raise ModelError(
                f"{subject} needs an inequality, or a list or mapping of them, but got {item!s}. "
                "A rule must return one, or Constraint.Skip."
            )
        if np.any(item.strict):
            raise ModelError(f"{subject}: '{item}' is strict. Write it with <= or >=.")
        return item

    @property
    def probability(self) -> Any:
        """The least probability with which the rows hold: a number or a Var. It may be set."""
        target = self._target()
        return target.probability if target.variable is None else target.variable

    @probability.setter
    def probability(self, probability: Any) -> None:
        self._change(probability=probability, max_violations=None)

    @property
    def max_violations(self) -> int | None:
        """How many scenarios may fail, if that was given instead. It may be set."""
        return self._target().max_violations

    @max_violations.setter
    def max_violations(self, count: Any) -> None:
        self._change(probability=None, max_violations=count)

    @property
    def confidence(self) -> float | None:
        """The confidence that the probability holds for the true distribution. It may be set."""
        return self._target().confidence

    @confidence.setter
    def confidence(self, confidence: Any) -> None:
        self._change(confidence=confidence)

    @property
    def ambiguity(self) -> AmbiguitySet | None:
        """The distributions for all of which the probability holds. It may be set."""
        return self._target().ambiguity

    @ambiguity.setter
    def ambiguity(self, ambiguity: Any) -> None:
        self._change(ambiguity=ambiguity)

    def _change(self, **settings: Any) -> None:
        before = self._settings
        self._settings = {**self._settings, **settings}
        try:
            self._target()
        except ModelError:
            self._settings = before
            raise

    def _target(self, unset_allowed: bool = False) -> Target:
        """The checked settings, with mutable Params at their current values."""
        given = {
            name: self._setting(name) for name in ("probability", "max_violations", "confidence")
        }
        if (given["probability"] is None) == (given["max_violations"] is None):
            raise ModelError(
                f"{self._subject} needs either probability= or max_violations=, not both."
            )
        if given["confidence"] is not None and given["probability"] is None:
            raise ModelError(
                f"{self._subject}: confidence= chooses the number of violations itself. "
                "Give probability= instead of max_violations=."
            )
        variable = self._free_variable(given["probability"])
        if variable is not None:
            given["probability"] = None
        probability, count, confidence = (
            self._number(name, setting, unset_allowed) for name, setting in given.items()
        )
        if probability is not None and not 0 < probability <= 1:
            self._reject("probability", probability, "a fraction in (0, 1], such as 0.95")
        if count is not None and not (count >= 0 and count % 1 == 0):
            self._reject("max_violations", count, "a whole number, 0 or more")
        if confidence is not None and not 0 < confidence < 1:
            self._reject("confidence", confidence, "a fraction in (0, 1), such as 0.999")
        if variable is not None:
            probability = max(variable.lb or 0.0, 0.0)
            if probability > 1 or (variable.ub is not None and variable.ub < 0):
                self._reject("probability", f"Var '{variable.name}'", "able to lie in [0, 1]")
        count = None if count is None else int(count)
        ambiguity = self._ambiguity(given["confidence"], variable)
        return Target(probability, count, confidence, variable, ambiguity)

    def _ambiguity(self, confidence: Any, variable: Any) -> AmbiguitySet | None:
        ambiguity = self._setting("ambiguity")
        if ambiguity is None:
            return None
        if not isinstance(ambiguity, AmbiguitySet):
            wanted = "Wasserstein(radius), Divergence(radius) or Moments()"
            self._reject("ambiguity", ambiguity, wanted)
        if confidence is not None:
            raise ModelError(
                f"{self._subject} has both ambiguity= and confidence=, which are two ways to guard "
                "against the sample. Drop one; choose_radius() finds a radius from the data."
            )
        if variable is not None:
            raise ModelError(
                f"{self._subject}: ambiguity= takes no Var as the probability. Give a number, and "
                "sweep it with frontier()."
            )
        return ambiguity

    def _free_variable(self, setting: Any) -> Any:
        if isinstance(setting, RecourseVarData):
            self._reject("probability", f"RecourseVar '{setting.name}'", "a number or a Var")
        return setting if isinstance(setting, VarData) and not setting.fixed else None

    def _setting(self, name: str) -> Any:
        if name in self._settings:
            return self._settings[name]
        # Models of format version 1 have no entry for the ambiguity.
        given = self.parent_component()._given.get(name)
        index = self.index()
        is_indexed_param = getattr(given, "is_indexed", bool)()
        if is_indexed_param or isinstance(given, Mapping) or hasattr(given, "iloc"):
            if index not in given:
                raise ModelError(f"{self._subject}: {name}= has no entry {index!r}. Add one.")
            return given[index]
        if callable(given) and not isinstance(given, NumericValue | type):
            return Initializer(given)(self.parent_block(), index)
        return given

    def _number(self, name: str, setting: Any, unset_allowed: bool) -> float | None:
        is_fixed = name == "probability" and isinstance(setting, VarData)
        if is_fixed or (
            isinstance(setting, NumericValue) and not setting.is_potentially_variable()
        ):
            setting = value(setting, exception=False)
            if setting is None and not unset_allowed:
                self._reject(name, "a Param without a value", "a number")
        if setting is None:
            return None
        if isinstance(setting, bool) or not isinstance(setting, numbers.Number):
            others = ", or a single Var" if name == "probability" else ""
            self._reject(name, setting, f"a number or a mutable Param{others}")
        # Through text, so that a float32 0.9 means 0.9.
        return float(str(setting) if isinstance(setting, np.floating) else setting)  # type: ignore[arg-type]

    def _reject(self, name: str, given: Any, wanted: str) -> NoReturn:
        raise ModelError(f"{self._subject}: {name} is {given!s}, but must be {wanted}.")

    def _requirement(self) -> str:
        least, count, confidence, variable, ambiguity = self._target(unset_allowed=True)
        probability = least if variable is None else variable
        text = f"probability {probability}" if count is None else f"at most {count} violations"
        text = text if ambiguity is None else f"{text}, {ambiguity}"
        return text if confidence is None else f"{text}, confidence {confidence}"


@ModelComponentFactory.register("Rows that must hold with a stated probability.")
class ChanceConstraint(Constraint):
    """One inequality, a range, or a list or a mapping by name of those that must hold jointly.

    Args:
        *index_sets: Each index gets a separate chance constraint.
        expr, rule: The inequalities, as for a Constraint.
        probability: The least probability that they hold: a number, a mutable Param, a Var,
            or a mapping or rule over the index.
        max_violations: How many scenarios may fail, instead of `probability`.
        confidence: With this confidence, `probability` must hold for the true distribution and
            not only on the scenarios.
        ambiguity: A `Wasserstein`, `Divergence` or `Moments` set, for every distribution of which
            `probability` must hold.

    Each setting may be a mapping or a rule over the index, and may be set later as an attribute of
    a member. A member's inequalities are its `rows`.
    """

    _ComponentDataClass = ChanceConstraintData

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not ChanceConstraint:
            return object.__new__(cls)
        is_scalar = not args or (args[0] is UnindexedComponent_set and len(args) == 1)
        return object.__new__(ScalarChanceConstraint if is_scalar else IndexedChanceConstraint)

    def __init__(
        self,
        *index_sets: Any,
        expr: Any = None,
        rule: Any = None,
        probability: Any = None,
        max_violations: Any = None,
        confidence: Any = None,
        ambiguity: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        if expr is not None and rule is not None:
            raise ModelError("A ChanceConstraint takes either expr= or rule=, not both.")
        Constraint.__init__(self, *index_sets, doc=doc, **({} if name is None else {"name": name}))
        given = rule if expr is None else expr
        if isinstance(given, Iterator) or _is_collection(given):
            given = list(given)
        # On an indexed constraint a mapping is over the index, as for a Constraint.
        if isinstance(given, Mapping) and not self.is_indexed() and list(given) != [None]:
            private.set_rule(self, ConstantInitializer(given))
        else:
            private.set_rule(
                self, Initializer(given, treat_sequences_as_mappings=False, allow_generators=True)
            )
        self._given = {
            "probability": probability,
            "max_violations": max_violations,
            "confidence": confidence,
            "ambiguity": ambiguity,
        }

    def _pprint(self) -> Any:
        index = self.index_set() if self.is_indexed() else None

        def lines(key: Any, member: ChanceConstraintData) -> Iterator[list[Any]]:
            for row in member.rows:
                yield [row, member._requirement(), member.active]

        headers = [("Size", len(self)), ("Index", index), ("Active", self.active)]
        return headers, self.items(), ("Row", "Requirement", "Active"), lines

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        if not self.active:
            return
        ostream = ostream or sys.stdout
        ostream.write(f"{prefix}{self.local_name} : Size={len(self)}\n")
        tabular_writer(
            ostream,
            prefix + "    ",
            ((key, member) for key, member in private.members(self).items() if member.active),
            ("Rows", "Requirement"),
            lambda key, member: [len(member.rows), member._requirement()],
        )


class ScalarChanceConstraint(ChanceConstraintData, ChanceConstraint):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        ChanceConstraintData.__init__(self, component=self)
        ChanceConstraint.__init__(self, *args, **kwargs)
        private.make_scalar(self)

    def set_value(self, expr: Any) -> None:
        private.members(self)[None] = self
        super().set_value(expr)


class IndexedChanceConstraint(ChanceConstraint):
    def add(self, index: Any, expr: Any) -> Any:
        """Declare the chance constraint of one index."""
        return self.__setitem__(index, expr)


def _is_collection(expr: Any) -> bool:
    """Whether this holds several rows. A tuple of numbers and expressions is one row."""
    if isinstance(expr, tuple):
        relational = InequalityExpression | RangedExpression | EqualityExpression | tuple | list
        return not expr or any(isinstance(item, relational) for item in expr)
    is_pyomo = hasattr(expr, "is_expression_type")
    return isinstance(expr, Iterable) and not is_pyomo and not isinstance(expr, str | Mapping)


def _flattened(expr: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Each row, with the keys and positions that lead to it."""
    if isinstance(expr, Mapping) or _is_collection(expr):
        for key, item in expr.items() if isinstance(expr, Mapping) else enumerate(expr):
            yield from _flattened(item, path + (key if isinstance(key, tuple) else (key,)))
    else:
        yield path, expr


def _has_names(expr: Any) -> bool:
    is_listed = isinstance(expr, list | tuple) and any(map(_has_names, expr))
    return is_listed or isinstance(expr, Mapping)
