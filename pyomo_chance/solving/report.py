"""A report gives what a solve found, as data, as text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from ..algebra.arrays import Array
from ..errors import OptionError
from ..modeling.decision_rule import Fit
from ..running.log import Step
from .markup import notes_html, summary_html, table_html

T = TypeVar("T")

# A printed report lists so many constraints, which is about a screen.
_MOST_LINES = 30
# It has the notes of so many, since each takes several lines.
_MOST_NOTES = 8
# A gap beyond this says more about the bound than about the answer.
_WEAK_GAP = 0.025
# A smaller risk would lose its digits as a percentage.
_SMALLEST_PERCENTAGE = 1e-5
# Tables have these only where some constraint has a value.
_OPTIONAL_COLUMNS = ("effective_scenarios", "worst_case_risk", "estimated_risk", "standard_error")


class RowFigures(NamedTuple):
    """For each inequality: its name, if they have names, its share of failures and worst miss."""

    names: list[Any] | None
    rates: Array
    worst_misses: Array


def rows_frame(violations: list[int], figures: RowFigures | None) -> Any:
    """Reports of format version 1 have the violations alone."""
    import pandas as pd

    names, rates, worst_misses = figures or (None, np.nan, np.nan)
    index = pd.RangeIndex(len(violations), name="row")
    if names is not None:
        lengths = {len(name) if isinstance(name, tuple) else 0 for name in names}
        index = pd.Index(names, tupleize_cols=len(lengths) == 1)
    columns = {"violations": violations, "violation_rate": rates, "worst_miss": worst_misses}
    return pd.DataFrame(columns, index)


@dataclass(eq=False, repr=False)
class ConstraintReport:
    """One chance constraint, recounted on all its scenarios from the final values.

    Without an answer, `violations` and `violation_rate` are None, and the rest describes the point
    that came closest, if there was one.
    """

    name: str
    scenarios: int
    #: How many scenarios may fail. With weights, how many of the lightest.
    allowed: int
    #: The least probability that was asked for.
    probability: float
    #: How many fail.
    violations: int | None = None
    #: The (weighted) share of the scenarios that fail.
    violation_rate: float | None = None
    #: The share that holds, at the answer or else at the point that came closest.
    probability_reached: float | None = None
    #: For each inequality, in the order written, the number of scenarios in which it fails.
    row_violations: list[int] = field(default_factory=list)
    #: With `confidence`, the true risk is at most this. None without a guarantee.
    risk_bound: float | None = None
    confidence: float | None = None
    #: "scenario", "holdout", "normal", "exact", "importance" (which is approximate) or None.
    guarantee: str | None = None
    #: What is promised, in one sentence.
    statement: str = ""

    _labels: Any = None
    _violated: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    _support: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    _row_texts: dict[int, str] = field(default_factory=dict)
    _rows: RowFigures | None = None
    #: How a stated distribution was solved: "quantile", "outcomes", "cone", "checked" or
    #: "importance". Otherwise None.
    route: str | None = None
    #: Under a guarantee on a series, how many independent scenarios its held-out part is worth.
    effective_scenarios: int | None = None
    #: With `ambiguity=`, the highest risk under any distribution in its set.
    worst_case_risk: float | None = None
    #: With decision rules, the unseen scenarios in which one breaks its bounds or an ordinary row,
    #: or has no table entry. Each counts as a violation.
    rule_failures: int | None = None
    #: On the route "importance", the risk as estimated from draws that the search has not seen.
    estimated_risk: float | None = None
    #: The standard error of that estimate.
    standard_error: float | None = None
    _find_price: Callable[[], float | None] | None = None

    @property
    def rows(self) -> Any:
        """A DataFrame of `violations`, `violation_rate` and `worst_miss`, by the rows' names.

        Rows without names have their positions. The worst miss of one that never fails is 0.
        """
        return rows_frame(self.row_violations, self._rows)

    @cached_property
    def price(self) -> float | None:
        """An estimate of the objective's slope in `probability`, computed when it is first read.

        It is positive when minimising, and 0 for a slack constraint. It is None with integers, a
        variable probability, a Wasserstein ball, nonlinear recourse or importance sampling, and
        without an answer.
        """
        find, self._find_price = self._find_price, None
        # The price comes from plain draws, which do not show a rare risk.
        return None if find is None else find()

    def __getstate__(self) -> dict[str, Any]:
        """A stored report keeps the price, and not the whole problem that it is found from."""
        price = self.price
        return {**self.__dict__, "price": price}

    @cached_property
    def violated(self) -> list[Any]:
        """The labels of the scenarios that fail."""
        return self._named(self._violated)

    @cached_property
    def support(self) -> list[Any]:
        """The labels of the scenarios that hold with no slack."""
        return self._named(self._support)

    def _named(self, positions: Array) -> list[Any]:
        return list((positions if self._labels is None else self._labels[positions]).tolist())

    def _worst_rows(self) -> str:
        names, parts = self._rows and self._rows.names, []
        for row, text in self._row_texts.items():
            name = repr(names[row]) if names else f"{row} ({text})"
            miss = f", by up to {self._rows.worst_misses[row]:.3g}" if self._rows else ""
            parts.append(f"row {name} in {self.row_violations[row]:,}{miss}")
        return f"The rows that fail most: {'; '.join(parts)}." if parts else ""

    def __str__(self) -> str:
        notes = self.statement, rule_failures_in_words(self.rule_failures), self._worst_rows()
        return " ".join(filter(None, [f"{self.name}:", *notes]))

    __repr__ = __str__


class RecourseValues(NamedTuple):
    """One `RecourseVar`: its indices, and each one's column in the values; -1 if unused."""

    keys: list[Any]
    columns: list[int]
    values: Array
    labels: Any


class ByConstraint(Generic[T]):
    """Figures that are looked up by a chance constraint, or by its name."""

    _constraints: dict[str, T]
    _COLUMNS: ClassVar[tuple[str, ...]]

    def __getitem__(self, constraint: Any) -> T:
        name = constraint if isinstance(constraint, str) else getattr(constraint, "name", None)
        if name not in self._constraints:
            known = ", ".join(list(self._constraints)[:5]) or "none"
            raise _NotReported(
                f"'{name}' is not an active chance constraint of this model. For an indexed one, "
                f"give a member. There are figures for: {known}."
            )
        return self._constraints[name]

    def __iter__(self) -> Iterator[T]:
        return iter(self._constraints.values())

    def to_frame(self) -> Any:
        """A DataFrame with a line for each chance constraint."""
        import pandas as pd

        rare = (c for c in _OPTIONAL_COLUMNS if any(getattr(i, c, None) is not None for i in self))
        columns = [*self._COLUMNS, *rare]
        lines = [[getattr(item, column) for column in columns] for item in self]
        return pd.DataFrame(lines, pd.Index(list(self._constraints), name="constraint"), columns)


@dataclass(eq=False, repr=False)
class Report(ByConstraint[ConstraintReport]):
    """`results.chance`, which prints as text and shows as a table in Jupyter.

    Index it with a chance constraint, or its name, for that one's figures, or iterate over them.
    """

    method: str
    #: Pyomo's termination condition. "optimal", "infeasible" and "unbounded" are proved.
    #: "feasible" is an answer without that proof, and "noSolution" is neither answer nor proof.
    #: "maxTimeLimit", "userInterrupt" and "solverFailure" come with the best answer so far, if any.
    status: str
    #: None without an answer.
    objective: float | None
    #: No point that meets the constraints on these scenarios is better than this. It is infinite
    #: if no such limit is known, and None for a nonconvex model.
    bound: float | None
    #: ``abs(bound - objective) / abs(objective)``.
    gap: float | None
    solves: int
    seconds: float
    #: Named tuples of `solves`, `seconds`, `phase`, `objective`, `violations` and `best`.
    history: list[Step]
    #: The confidence with which all guarantees hold at once; None without any.
    confidence: float | None
    #: Why there is no answer, or what else there is to know of it.
    message: str
    _constraints: dict[str, ConstraintReport]
    # Reports of format version 1 lack it, and find this default.
    _recourse: dict[str, RecourseValues] | None = None
    # Those of version 2 lack these: each rule's fits by index, and what recourse on new samples
    # needs, which is the first stage's values by name and the solver.
    _rules: dict[str, dict[Any, Fit]] | None = None
    _first_stage: dict[str, float] | None = None
    _solver: str = "highs"
    # Set by `solving.values`, which needs the compiler.
    _on_new_samples: ClassVar[Callable[[Report, Any, Any], RecourseValues]]

    _COLUMNS = (
        *("scenarios", "allowed", "violations", "violation_rate", "probability"),
        *("risk_bound", "confidence", "guarantee"),
    )

    def rule(self, var: Any) -> Any:
        """A `DecisionRule`'s coefficients as a DataFrame.

        An affine rule has a line for each index, with its `constant` and a column for each thing
        that any member sees, which is 0 for the others. A table has a line for each entry, with
        the combination that it is for, NaN for what it does not see, and its `value`.
        """
        import pandas as pd

        owner = var.parent_component() if hasattr(var, "parent_component") else var
        name = getattr(owner, "name", owner)
        known = self._rules or {}
        if not isinstance(name, str) or name not in known:
            cause = (
                "there is no answer" if self.objective is None else "no active row uses such a rule"
            )
            raise _NotReported(
                f"'{name}' has no coefficients: {cause}. "
                f"There are coefficients for: {', '.join(known) or 'none'}."
            )
        fits = known[name] if owner is var else {var.index(): known[name][var.index()]}
        is_table = any(fit.combinations is not None for fit in fits.values())
        keys: list[Any] = []
        lines: list[dict[str, float]] = []
        for key, fit in fits.items():
            own = [dict(zip(["constant", *fit.seen], fit.values, strict=False))]
            if is_table:
                combinations = [()] if fit.combinations is None else fit.combinations
                pairs = zip(combinations, fit.values, strict=True)
                own = [{**dict(zip(fit.seen, seen, strict=True)), "value": v} for seen, v in pairs]
            keys = keys + [name if key is None else key] * len(own)
            lines = lines + own
        frame = pd.DataFrame(lines, pd.Index(keys))
        return frame[[*frame.columns.drop("value"), "value"]] if is_table else frame.fillna(0.0)

    def recourse(self, var: Any, scenarios: Any = None, samples: Any = None) -> Any:
        """The values of a `RecourseVar` or a `DecisionRule`, as a DataFrame.

        It has a line for each scenario, and a column for each index. A member that no active row
        uses is NaN, and so is a scenario that has no recourse or no table entry.

        Args:
            scenarios: The labels of the lines that are wanted; by default all.
            samples: New scenarios, as for `validate`, on which to follow this answer.
        """
        import pandas as pd

        owner = var.parent_component() if hasattr(var, "parent_component") else var
        name = getattr(owner, "name", owner)
        known = self._recourse or {}
        if not isinstance(name, str) or name not in known:
            cause = (
                "there is no answer"
                if self.objective is None
                else "no active row uses such a RecourseVar"
            )
            raise _NotReported(
                f"'{name}' has no recourse values: {cause}. "
                f"There are values for: {', '.join(known) or 'none'}."
            )
        if samples is not None and (isinstance(owner, str) or self._first_stage is None):
            raise OptionError(
                f"samples= needs the component '{name}' itself, and a report of this release. "
                "Pass the model's component, or solve the model again."
            )
        found = known[name] if samples is None else Report._on_new_samples(self, owner, samples)
        keys, columns, values, labels = found
        if owner is not var:
            keys, columns = [var.index()], [columns[keys.index(var.index())]]
        index = pd.RangeIndex(len(values), name="scenario") if labels is None else pd.Index(labels)
        lines: Any = slice(None)
        if scenarios is not None:
            is_one = not pd.api.types.is_list_like(scenarios) or (
                isinstance(scenarios, tuple) and scenarios in index
            )
            try:
                lines = (
                    pd.Series(np.arange(len(index)), index)
                    .loc[[scenarios] if is_one else list(scenarios)]
                    .to_numpy()
                )
            except KeyError as missing:
                raise _NotReported(
                    f"scenarios= has a label that is not a scenario's: {missing}"
                ) from None
        table = np.where(np.array(columns) >= 0, values[lines][:, columns], np.nan)
        return pd.DataFrame(table, index[lines], pd.Index([name] if keys == [None] else keys))

    def _summary(self) -> list[tuple[str, str]]:
        return [
            ("method", self.method),
            ("status", self.status),
            ("objective", _shown(self.objective, ".8g")),
            ("bound", _shown(None if self.bound in (np.inf, -np.inf) else self.bound, ".8g")),
            ("gap", self._gap_text()),
            ("solves", f"{self.solves:,}"),
            ("seconds", f"{self.seconds:.2f}"),
        ]

    def _gap_text(self) -> str:
        if self.gap is None or self.gap <= _WEAK_GAP:
            return _shown(self.gap, ".2%")
        if self.bound is not None and np.isinf(self.bound):
            return "unknown, since no bound was found"
        most = f"at most {self.gap:.1%}" if np.isfinite(self.gap) else "unknown"
        return f"{most}; the bound is weak, and the answer may be far closer"

    def _table(self) -> list[list[str]]:
        lines = [["constraint", "scenarios", "allowed", "violations", "rate", "risk bound"]]
        for item in list(self)[:_MOST_LINES]:
            counts = [_shown(n, ",") for n in (item.scenarios, item.allowed, item.violations)]
            shares = [_risk_shown(item.violation_rate), _risk_shown(item.risk_bound)]
            lines.append([item.name, *counts, *shares])
        return lines if self._constraints else []

    def _notes(self) -> list[str]:
        notes = [self.message, *map(str, list(self)[:_MOST_NOTES])]
        if len(self._constraints) > _MOST_NOTES:
            notes.append(f"All {len(self._constraints):,} constraints are in to_frame().")
        if self.confidence is not None and sum(item.confidence is not None for item in self) > 1:
            notes.append(
                f"The combined confidence, that all hold at once, is {percent(self.confidence)}."
            )
        return [note for note in notes if note]

    def __str__(self) -> str:
        blocks = ["\n".join(f"{name:<10} {value}" for name, value in self._summary())]
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in table
        ]
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes()]
        return "\n\n".join(filter(None, [*blocks, "\n".join(lines), "\n".join(notes)]))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        tables = summary_html(self._summary()) + table_html(self._table())
        return f"<div>{tables}{notes_html(self._notes())}</div>"


class _NotReported(OptionError, KeyError):
    __str__ = ValueError.__str__


def rule_failures_in_words(count: int | None) -> str:
    if not count:
        return ""
    return (
        f"In {count:,} of the scenarios that the search has not seen, a decision rule breaks its "
        "own rows or has no entry; those count as violations."
    )


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def _risk_shown(risk: float | None) -> str:
    return _shown(risk, ".3g" if risk and risk < _SMALLEST_PERCENTAGE else ".3%")


def _shown(number: float | None, style: str) -> str:
    return "-" if number is None else format(number, style)
