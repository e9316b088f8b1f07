"""Each kind of recourse states here how it is written, what it means and how it is checked."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, CVaR, DecisionRule, Expectation, RandomParam, RecourseVar

MOST_RECOURSE = 2.0

OVER_THE_LIMIT = "passes the limit on its mean"


@dataclass(frozen=True)
class Recourse:
    """One variable y, with ``need <= y <= 1 + x[0] / 2``. More of it eases every row."""

    is_integer: bool
    price: float
    # For each line of the table, the least y that an ordinary constraint asks for.
    needs: np.ndarray | None

    def most(self, x):
        room = min(1 + x[0] / 2, MOST_RECOURSE)
        return np.floor(room + 1e-6) if self.is_integer else room

    def declare(self, block, as_table, **settings):
        return RecourseVar(**settings)

    def write(self, block, x, as_table):
        """Adds `block.y` to the Pyomo model, and returns its cost."""
        domain = pyo.Integers if self.is_integer else pyo.Reals
        block.y = self.declare(block, as_table, domain=domain, bounds=(0, MOST_RECOURSE))
        block.room = pyo.Constraint(expr=block.y <= 1 + x[0] / 2)
        if self.needs is not None:
            block.need = RandomParam(samples=as_table(self.needs))
            block.needed = pyo.Constraint(expr=block.y >= block.need)
        block.recourse_cost = pyo.Expression(
            expr=Expectation(self.price * block.y) if self.price else 0
        )
        return block.recourse_cost

    def add_to(self, program, x, shares, lines):
        """Returns a copy of y for each scenario. `lines` has those of the table that it serves."""
        copies = []
        for share, served in zip(shares, lines, strict=True):
            y = program.variable(0, MOST_RECOURSE, self.is_integer)
            # A scenario without weight asks for nothing.
            if share:
                need = 0.0 if self.needs is None else self.needs[served].max()
                program.at_most_zero([y - program.one - x[0] / 2, need * program.one - y])
            program.cost += share * self.price * y
            copies.append(y)
        return copies

    def fault(self, x, y, shares, tolerance):
        """What is wrong with these values of y, one for each line of the table, if anything."""
        least = 0.0 if self.needs is None else self.needs.clip(0)
        is_allowed = (least - tolerance <= y) & (y <= self.most(x) + tolerance)
        if not is_allowed[shares > 0].all():
            return "breaks an ordinary row"
        return "is fractional" if self.is_integer and (y[shares > 0] % 1).any() else None


@dataclass(frozen=True)
class ContestedRecourse(Recourse):
    """A second chance constraint, ``y <= limit``, competes for the same recourse."""

    limits: np.ndarray
    risk: float

    def write(self, block, x, as_table):
        cost = super().write(block, x, as_table)
        block.limit = RandomParam(samples=as_table(self.limits))
        block.rival = ChanceConstraint(expr=block.y <= block.limit, probability=1 - self.risk)
        return cost

    def add_to(self, program, x, shares, lines):
        copies = super().add_to(program, x, shares, lines)
        limits = [self.limits[served].min() for served in lines]
        rows = np.array(copies) - np.outer(limits, program.one)
        program.count_failures(rows, np.array(shares), self.risk * program.one)
        return copies

    def fault(self, x, y, shares, tolerance):
        if shares @ (y > self.limits + tolerance) > self.risk + 1e-9:
            return "breaks the rival constraint too often"
        return super().fault(x, y, shares, tolerance)


@dataclass(frozen=True)
class RuledRecourse(Recourse):
    """y sees only a signal of 0 or 1, on which an affine rule is as free as a table."""

    signals: np.ndarray
    form: str

    def declare(self, block, as_table, **settings):
        block.signal = RandomParam(samples=as_table(self.signals))
        return DecisionRule(sees=[block.signal], form=self.form, **settings)

    def add_to(self, program, x, shares, lines):
        copies, first = super().add_to(program, x, shares, lines), {}
        for y, share, served in zip(copies, shares, lines, strict=True):
            if share:
                other = first.setdefault(self.signals[served].max(), y)
                program.at_most_zero([y - other, other - y])
        return copies

    def fault(self, x, y, shares, tolerance):
        for signal in (0, 1):
            own = y[(self.signals == signal) & (shares > 0)]
            if len(own) and np.ptp(own) > tolerance:
                return "sees more than its signal"
        return super().fault(x, y, shares, tolerance)


@dataclass(frozen=True)
class LimitedRecourse(Recourse):
    """The mean of the highest `share` of y is at most `cap`. A share of 1 is the Expectation."""

    share: float
    cap: float

    def write(self, block, x, as_table):
        cost = super().write(block, x, as_table)
        mean = Expectation(block.y) if self.share == 1 else CVaR(block.y, 1 - self.share)
        block.limited = pyo.Constraint(expr=mean <= self.cap)
        return cost

    def add_to(self, program, x, shares, lines):
        copies = super().add_to(program, x, shares, lines)
        tail = threshold = program.variable()
        for y, share in zip(copies, shares, strict=True):
            excess = program.variable()
            program.at_most_zero(y - threshold - excess)
            tail = tail + share / self.share * excess
        program.at_most_zero(tail - self.cap * program.one)
        return copies

    def fault(self, x, y, shares, tolerance):
        own, weights = y[shares > 0], shares[shares > 0]
        tail = (own + np.maximum(own - own[:, None], 0) @ weights / self.share).min()
        is_over = tail > self.cap + 10 * tolerance
        return super().fault(x, y, shares, tolerance) or (OVER_THE_LIMIT if is_over else None)
