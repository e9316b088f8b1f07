"""A program is the deterministic part of a model. Its objective is always minimised."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import ModelError, SolverError
from .arrays import Array, starts_of, sum_by
from .formula import Node, Quadratic, evaluate, evaluate_all

# HiGHS drops rows with larger coefficients and still reports an optimum.
LARGEST_COEFFICIENT = 1e15
# A row may miss by this much and still hold. It is ten times what solvers allow themselves.
DEFAULT_TOLERANCE = 1e-6


def require_usable(subject: Any, coefficients: Array) -> None:
    largest = np.abs(coefficients).max(initial=0.0)
    if not np.isfinite(largest):
        raise ModelError(f"{subject} has a coefficient that is NaN or infinite. Check its Params.")
    if largest >= LARGEST_COEFFICIENT:
        raise SolverError(
            f"{subject} has a coefficient of size {largest:.3g}, too large for the solver, whose "
            f"limit is {LARGEST_COEFFICIENT:g}. Rescale its units, or correct the data."
        )


@dataclass(frozen=True, eq=False)
class Rows:
    """``lower <= A x + curve(x) <= upper``, with A as triplets sorted by row."""

    row: Array
    column: Array
    value: Array
    lower: Array
    upper: Array
    curves: dict[int, Node] = field(default_factory=dict)

    @classmethod
    def at_most(cls, row: Array, column: Array, value: Array, upper: Array) -> Rows:
        return cls(row, column, value, np.full(len(upper), -np.inf), upper)

    @classmethod
    def dense(cls, matrix: Array, upper: Any) -> Rows:
        """``matrix @ x <= upper``."""
        matrix = np.atleast_2d(matrix)
        row, column = np.nonzero(matrix)
        return cls.at_most(row, column, matrix[row, column], np.zeros(len(matrix)) + upper)

    @classmethod
    def empty(cls, count: int = 0) -> Rows:
        """Rows that say ``0 <= 0``, for `plus` to fill."""
        return cls.dense(np.zeros((count, 0)), 0.0)

    @classmethod
    def stack(cls, blocks: Sequence[Rows]) -> Rows:
        if len(blocks) < 2:
            return blocks[0] if blocks else cls.empty()
        offsets = np.cumsum([0, *map(len, blocks[:-1])])
        placed = list(zip(offsets.tolist(), blocks, strict=True))
        return cls(
            np.concatenate([offset + block.row for offset, block in placed]),
            np.concatenate([block.column for block in blocks]),
            np.concatenate([block.value for block in blocks]),
            np.concatenate([block.lower for block in blocks]),
            np.concatenate([block.upper for block in blocks]),
            {offset + i: node for offset, block in placed for i, node in block.curves.items()},
        )

    def __len__(self) -> int:
        return len(self.upper)

    @property
    def starts(self) -> Array:
        return starts_of(self.row, len(self))

    def plus(self, column: Any, value: Any, row: Any = None) -> Rows:
        """These rows with more entries: by default, one in each row."""
        extra = np.broadcast_arrays(np.arange(len(self)) if row is None else row, column, value)
        rows = np.append(self.row, extra[0])
        order = np.argsort(rows, kind="stable")
        columns, values = np.append(self.column, extra[1]), np.append(self.value, extra[2])
        return replace(self, row=rows[order], column=columns[order], value=values[order])

    def select(self, keep: Array) -> Rows:
        """The rows where the mask `keep` is true."""
        place, entry = np.cumsum(keep) - 1, keep[self.row]
        curves = {int(place[i]): node for i, node in self.curves.items() if keep[i]}
        row = place[self.row[entry]]
        column = self.column[entry]
        value = self.value[entry]
        return Rows(row, column, value, self.lower[keep], self.upper[keep], curves)

    def summed(self, group: Array, weights: Array) -> Rows:
        """The weighted sum of the linear upper-limit rows in each group 0, 1, ..."""
        width = int(self.column.max(initial=0)) + 1
        cells, cell = np.unique(group[self.row] * width + self.column, return_inverse=True)
        values = sum_by(cell, self.value * weights[self.row], len(cells))
        upper = np.bincount(group, self.upper * weights)
        return Rows.at_most(cells // width, cells % width, values, upper)

    def column_sums(self, weights: Array, size: int) -> Array:
        """For each of so many columns, the sum of its coefficients times their rows' weights."""
        return sum_by(self.column, self.value * weights[self.row], size)

    def equalities(self) -> Rows:
        return replace(self, lower=self.upper)

    def activity(self, x: Array) -> Array:
        total = sum_by(self.row, self.value * x[self.column], len(self))
        if self.curves:
            total[list(self.curves)] += evaluate_all(list(self.curves.values()), x)
        return total

    def misses(self, x: Array) -> Array:
        """How far each row is beyond its limits: negative within them, infinite if undefined."""
        with np.errstate(invalid="ignore"):
            activity = self.activity(x)
            misses = np.fmax(activity - self.upper, self.lower - activity)
        return np.where(np.isnan(misses), np.inf, misses)

    def eased(self, slack: Any) -> Rows:
        return replace(self, lower=self.lower - slack, upper=self.upper + slack)


@dataclass(frozen=True)
class OrderedSet:
    """A special ordered set of type `level`."""

    level: int
    columns: list[int]
    weights: list[float]


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``offset + cost @ x + quadratic(x) + curve(x)`` over bounds and rows."""

    lower: Array
    upper: Array
    integer: Array
    cost: Array
    rows: Rows
    # A guess at each variable's size, and the factor by which a solver should see it shrunk. They
    # steer the search, and no claim may rest on them.
    typical: Array
    unit: Array
    # The modeller's initial values, NaN where there is none.
    start: Array
    offset: float = 0.0
    quadratic: Quadratic | None = None
    curve: Node | None = None
    ordered_sets: tuple[OrderedSet, ...] = ()
    # How far a row may miss and still hold, in its own units.
    tolerance: float = DEFAULT_TOLERANCE

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def is_discrete(self) -> bool:
        return bool(self.ordered_sets or self.integer.any())

    @property
    def is_linear(self) -> bool:
        return self.quadratic is None and self.curve is None and not self.rows.curves

    @property
    def has_objective(self) -> bool:
        return bool(self.cost.any()) or self.quadratic is not None or self.curve is not None

    def objective(self, x: Array) -> float:
        value = self.offset + float(self.cost @ x)
        if self.quadratic is not None:
            value += self.quadratic(x)
        return value if self.curve is None else value + float(evaluate(self.curve, x))

    def with_columns(self, count: int, lower: Any, upper: Any, integer: bool = False) -> Program:
        zeros = np.zeros(count)
        return replace(
            self,
            lower=np.append(self.lower, zeros + lower),
            upper=np.append(self.upper, zeros + upper),
            integer=np.append(self.integer, np.full(count, integer)),
            cost=np.append(self.cost, zeros),
            typical=np.append(self.typical, zeros + 1),
            unit=np.append(self.unit, zeros + 1),
            start=np.append(self.start, zeros + np.nan),
        )

    def with_columns_of(self, columns: Array) -> Program:
        """With copies of these columns. The objective's and the rows' must keep their places."""
        names = ("lower", "upper", "integer", "cost", "typical", "unit", "start")
        return replace(self, **{name: getattr(self, name)[columns] for name in names})

    def with_rows(self, *rows: Rows) -> Program:
        return replace(self, rows=Rows.stack([self.rows, *rows]))

    def with_only(self, rows: Rows) -> Program:
        return replace(self, rows=rows)

    def with_cost(self, cost: Array) -> Program:
        return replace(self, cost=cost, offset=0.0, quadratic=None, curve=None)

    def relaxed(self) -> Program:
        return replace(self, integer=np.zeros(self.size, dtype=bool), ordered_sets=())

    def with_fixed(self, is_fixed: Array, x: Array) -> Program:
        """The columns where the mask is true can only take their values in x."""
        lower, upper = np.where(is_fixed, x, self.lower), np.where(is_fixed, x, self.upper)
        return replace(self, lower=lower, upper=upper)

    def with_integers_at(self, x: Array) -> Program:
        """The continuous program that is left once the discrete choices of x are made."""
        fixed = self.integer.copy()
        for ordered in self.ordered_sets:
            fixed[[column for column in ordered.columns if abs(x[column]) < 1e-9]] = True
        return self.relaxed().with_fixed(fixed, x)

    def box(self, radius: float) -> tuple[Array, Array]:
        """The bounds, with missing ones put `radius` typical sizes away."""
        centre = np.clip(0.0, self.lower, self.upper)
        reach = radius * self.typical
        return (
            np.where(np.isfinite(self.lower), self.lower, np.floor(centre - reach)),
            np.where(np.isfinite(self.upper), self.upper, np.ceil(centre + reach)),
        )
