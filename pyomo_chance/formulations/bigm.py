"""This module writes the exact mixed-integer form, in which a binary z[s] lets scenario s fail:

    g_j(x, s) <= M[s, j] z[s],        sum(mass[s] z[s]) <= budget.

Rows with M <= 0 can never bind and are left out. A row ``a.x + h(s) <= 0`` needs no M. With its
worst constants in order, h[1] >= ... >= h[q], of which the last must hold, it takes the extended
form of Luedtke, Ahmed and Nemhauser:

    a.x + h[1] <= sum((h[i] - h[i+1]) w[i]),        w[i+1] <= w[i] <= z[scenario i].
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..algebra.arrays import Array
from ..algebra.domains import may_be_undefined, switched_into_domain
from ..algebra.formula import ONE, Node, variables_of, with_variables_moved
from ..algebra.intervals import Box, interval
from ..algebra.program import Program, Rows
from ..errors import warn
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from ..scenarios.ranking import Tail
from .quantiles import quantile_rows, worst_constants
from .size import ROW_SIZE, full_size
from .switches import SMALLEST_M, NoFiniteM, budget_row, implied_box, limits_in_box
from .violation_bounds import limits_from_peers, regions

if TYPE_CHECKING:
    from .extensive import Copies

# Tightening the M of one constraint may compute this many numbers, which takes under a second.
_TIGHTENING_WORK = 3e7
# Where no M is finite without it, it is worth this many.
_ESSENTIAL_WORK = 2e9


@dataclass
class ExactModel:
    """A program to which chance constraints are added one by one."""

    program: Program
    # The names of the model's variables, for an error that has to name one.
    names: Sequence[str] = ()
    # Whether the user's `big_m` caps the derived M.
    uses_given_m: bool = False
    check_time: Callable[[], None] = lambda: None
    # A good point, whose worst scenarios make the best peers.
    guide: Array | None = None
    # False once an M has been used that is not proved large enough.
    is_exact: bool = True
    # For each constraint whose given M is below a derived one: its name and the derived M.
    shortfalls: list[tuple[str, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        # The program with only its own rows and quantile rows, from which each M is derived.
        self.base, self.first_size = self.program, self.program.size
        self._bounds: tuple[Array, Array] | None = None
        # By row of the constraint at hand: its curve, defined where a z in column `first_size`
        # is 1.
        self._guarded: dict[int, Node] = {}
        # By the id of each constraint: the scenarios that have a z, and its columns.
        self.switches: dict[int, tuple[Array, Array]] = {}
        # For each group of added columns in turn, the function that gives its values at a point.
        self.starts: list[Callable[[Point], list[Array]]] = []
        # With recourse, its copies.
        self.copies: Copies | None = None

    def name_of(self, column: int) -> str:
        if self.copies is not None and column >= self.copies.first and len(self.copies.copied):
            return self.names[self.copies.original_of(column)]
        return self.names[column] if column < len(self.names) else "a nonlinear term or a margin"

    def given_m(self, chance: Chance) -> float | None:
        return chance.big_m if self.uses_given_m else None

    def add(
        self,
        chance: Chance,
        big_m: Array | float | None = None,
        derive: bool = True,
        known: Array | None = None,
    ) -> None:
        """`big_m` caps each row's M. Without `derive`, it is all that is known.

        `known` has proved limits on the misses, a line a scenario, which stand in for derived ones.
        """
        is_free = chance.probability_column is not None
        if chance.is_void:
            if is_free:
                self._add_from_bounds(chance, None if big_m is None else float(np.max(big_m)))
            return
        tails = worst_constants(chance, self.first_size)
        self._guarded = {}
        self.base = self.base.with_rows(quantile_rows(chance, tails))
        if not chance.is_joint and tails and not is_free:
            self.program = self.program.with_rows(quantile_rows(chance, tails))
            return
        general = np.flatnonzero(~chance.terms.has_fixed_coefficients)
        scenarios, rows, limits = self.switched_rows(chance, general, big_m, derive, known)
        steps = [tail.scenarios[:-1] for tail in tails.values()]
        free = np.unique(np.concatenate([scenarios[limits > 0], *steps]))
        z = self.program.size + np.arange(len(free))
        self.program = self.program.with_columns(len(free), 0.0, 1.0, integer=True)

        switched = np.flatnonzero(limits > 0)
        switches = z[np.searchsorted(free, scenarios[switched])]
        blocks = [chance.rows(scenarios, rows).plus(switches, -limits[switched], switched)]
        for i, switch in zip(switched.tolist(), switches.tolist(), strict=True):
            if rows[i] in self._guarded:
                curve = with_variables_moved(
                    self._guarded[rows[i]], np.append(np.arange(self.first_size), switch)
                )
                blocks[0].curves[i] = blocks[0].curves[i]._replace(args=(curve,))
        for row, tail in tails.items():
            blocks += self._staircase(
                chance, row, tail, z[np.searchsorted(free, tail.scenarios[:-1])]
            )
        if len(free):
            blocks.append(budget_row(chance, z, chance.mass_of(free)))
        self.program = self.program.with_rows(*blocks)
        self._record(chance, free, z, steps)

    def _add_from_bounds(self, chance: Chance, big_m: float | None) -> None:
        """Where every scenario may fail, none limits another."""
        free = np.flatnonzero(~chance.weightless())
        box = implied_box(self.base)
        rows = chance.rows(*chance.all_rows(free))
        limits, are_proved = limits_in_box(chance, rows, box, big_m, self.name_of)
        z = self.program.size + np.arange(len(free))
        switched = np.flatnonzero(limits)
        self.program = self.program.with_columns(len(free), 0.0, 1.0, integer=True).with_rows(
            rows.plus(z[switched // chance.terms.count], -limits[switched], switched),
            budget_row(chance, z, chance.mass_of(free)),
        )
        self.is_exact &= are_proved
        self._record(chance, free, z, [])

    def _staircase(self, chance: Chance, row: int, tail: Tail, switches: Array) -> list[Rows]:
        count = len(switches)
        w = self.program.size + np.arange(count)
        self.program = self.program.with_columns(count, 0.0, 1.0)
        worst = chance.rows(tail.scenarios[:1], np.array([row]))
        return [
            worst.plus(w, np.diff(tail.outcomes), 0),
            Rows.empty(count).plus(w, 1.0).plus(switches, -1.0),
            Rows.empty(max(count - 1, 0)).plus(w[1:], 1.0).plus(w[:-1], -1.0),
        ]

    def switched_rows(
        self,
        chance: Chance,
        general: Array,
        big_m: Array | float | None,
        derive: bool,
        known: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Scenario, row and M of each row that can bind. M is 0 if the scenario must hold."""
        if not len(general):
            return np.empty(0, int), np.empty(0, int), np.empty(0)
        possible = np.flatnonzero(~chance.weightless())
        features = chance.features.take(possible)
        must_hold = chance.mass_of(possible) > chance.budget
        limits = np.full((len(possible), len(general)), np.inf)
        if known is not None:
            limits = known[np.ix_(possible, general)]
        if derive and not must_hold.all():
            for i in np.flatnonzero(np.isinf(limits).any(axis=0)).tolist():
                masses = chance.mass_of(possible)
                work = _TIGHTENING_WORK / len(general)
                derived = self._limits(chance, features, masses, int(general[i]), work)
                limits[:, i] = np.minimum(limits[:, i], derived)
        # A row on its limit may be why the others are limited, so only a slack one is left out.
        can_bind = limits > -1e-9 * chance.magnitude[general]
        least = SMALLEST_M * chance.magnitude[general]
        limits = np.where(must_hold[:, None] | (limits <= 0), 0.0, np.maximum(limits, least))
        if big_m is not None:
            given = np.broadcast_to(big_m, chance.terms.count)[general]
            short = limits[limits > given * (1 + 1e-9)]
            self.is_exact &= not len(short)
            if np.isfinite(short).any():
                self.shortfalls.append((chance.name, float(short[np.isfinite(short)].max())))
            limits = np.minimum(limits, given)
        for scenario, i in np.argwhere(np.isinf(limits))[:1]:
            self._refuse(chance, features[scenario], int(general[i]))
        scenarios, place = np.nonzero(can_bind)
        return possible[scenarios], general[place], limits[can_bind]

    def _limits(
        self, chance: Chance, features: Array, masses: Array, row: int, work: float
    ) -> Array:
        self.check_time()
        if self._bounds is None:
            box = implied_box(self.base)
            self._bounds = box.lower, box.upper
        columns, lines = _dense_lines(chance, features, row)
        areas = regions(self.base.rows, *self._bounds, columns)
        limits = np.min([area.maximum(lines)[0] for area in areas], axis=0)
        if row in chance.terms.curves:
            return self._limits_of_curve(chance, features, row, limits)

        guide = np.clip(self.base.typical, *self._bounds) if self.guide is None else self.guide
        order = np.argsort(-(lines @ np.append(guide[columns], 1.0)))
        masses = masses[order]
        least = int(np.searchsorted(masses.cumsum(), chance.budget, side="right")) + 1
        for area in areas:
            open_ = np.flatnonzero(limits > 0)
            affordable = int(work / max(len(open_) * lines.shape[1], 1))
            essential = np.isinf(limits).any() and least * lines.size <= _ESSENTIAL_WORK
            if affordable < least and not essential:
                break
            count = min(max(affordable // 4, least), 4 * least + 20)
            if np.isinf(limits).any() and len(lines) * lines.size <= work:
                count = len(lines)
            peers, thorough = lines[order[:count]], affordable >= least
            found = limits_from_peers(
                lines[open_], peers, masses[:count], chance.budget, area, thorough, self.check_time
            )
            limits[open_] = np.minimum(limits[open_], found)
        # Rows that hold nowhere would vouch for each other, so keep any that fails at some point.
        return np.where(lines @ areas[0].some_point() > 0, np.maximum(limits, 0.0), limits)

    def _limits_of_curve(self, chance: Chance, features: Array, row: int, linear: Array) -> Array:
        """No M excuses an undefined row, so its z also moves it into its domain."""
        assert self._bounds is not None
        lower, upper = (np.append(side, 1.0) for side in self._bounds)
        box = Box(lower, upper, features, features)
        curve = chance.terms.curves[row]
        guarded = switched_into_domain(curve, box, self.first_size)
        if may_be_undefined(guarded, box):
            return np.full(len(features), np.inf)
        limits = linear + interval(guarded, box)[1]
        if self.first_size not in variables_of(guarded):
            return limits
        self._guarded[row] = guarded
        return np.maximum(limits, SMALLEST_M * chance.magnitude[row])

    def _refuse(self, chance: Chance, features: Array, row: int) -> None:
        assert self._bounds is not None
        lower, upper = self._bounds
        columns, lines = _dense_lines(chance, features[None], row)
        slopes = lines[0, :-1]
        missing = [(i, "upper") for i in columns[(slopes > 0) & np.isinf(upper[columns])]]
        missing += [(i, "lower") for i in columns[(slopes < 0) & np.isinf(lower[columns])]]
        inside = (
            sorted(variables_of(chance.terms.curves[row])) if row in chance.terms.curves else []
        )
        missing += [(i, "upper") for i in inside if np.isinf(upper[i])]
        missing += [(i, "lower") for i in inside if np.isinf(lower[i])]
        cause = "its nonlinear terms have no finite limit within the bounds"
        if missing:
            cause = ", ".join(f"'{self.name_of(i)}' has no {side} bound" for i, side in missing[:4])
        raise NoFiniteM(
            f"{chance.name} has no finite big M: it is unbounded, since {cause}. Bound the "
            'variable, pass big_m=, or use method="auto", which needs no M.'
        )

    def _record(self, chance: Chance, free: Array, z: Array, steps: list[Array]) -> None:
        def start(point: Point) -> list[Array]:
            violated = np.zeros(chance.count, dtype=bool)
            violated[chance.above(point.x).scenarios] = True
            return [violated[free], *(np.cumprod(violated[step]) for step in steps)]

        self.switches[id(chance)] = free, z
        self.starts.append(start)

    def start_from(self, point: Point) -> Array:
        """A feasible point with the values of the added variables."""
        added = [values for start in self.starts for values in start(point)]
        return np.concatenate([point.x, *added]).astype(float)

    def given_up(self, chance: Chance, solution: Array) -> Array | None:
        """The scenarios whose z is 1; None if the constraint has no z."""
        if id(chance) not in self.switches:
            return None
        scenarios, columns = self.switches[id(chance)]
        return scenarios[solution[columns] > 0.5]


def warn_of_shortfalls(model: ExactModel) -> None:
    for name, derived in model.shortfalls:
        warn(
            f"big_m is too small for {name}: bounds and quantiles let a row miss by {derived:.6g}, "
            "so a smaller M can cut off the optimum. Raise big_m, or leave it out."
        )


def exact_size(chance: Chance) -> float:
    """The size of the exact form, in the measure of `size_limit`."""
    fixed = chance.terms.has_fixed_coefficients
    general = full_size(chance) * (~fixed).mean()
    has_steps = chance.is_joint or chance.ball is not None or chance.probability_column is not None
    steps = has_steps * fixed.sum() * min(chance.budget, chance.count)
    return float(general + steps * (2 * ROW_SIZE + 5))


def _dense_lines(chance: Chance, features: Array, row: int) -> tuple[Array, Array]:
    """A row's variables, and for each scenario their coefficients followed by the constant."""
    terms = chance.terms
    own = slice(terms.starts[row], terms.starts[row + 1])
    variables = terms.variable[own]
    columns = np.unique(variables[variables != ONE])
    places = np.where(variables == ONE, len(columns), np.searchsorted(columns, variables))
    lines = np.zeros((len(features), len(columns) + 1))
    for place, feature, value in zip(
        places, terms.feature[own], terms.coefficient[own], strict=True
    ):
        lines[:, place] += value if feature == ONE else value * features[:, feature]
    return columns, lines
