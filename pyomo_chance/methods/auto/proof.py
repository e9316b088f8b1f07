"""The moves that prove: the exact model, and relaxations with integers or with cuts."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ...bounds.narrow_exact import solve_narrowed
from ...bounds.strengthened import Strengthened, allowance_for_bounds, can_strengthen
from ...formulations.bigm import NoFiniteM, exact_size
from ...search.exact import exact_model, solve_exact
from ...search.relaxation import bound_with_integers, relaxation
from .move import Move, Site

# The sizes up to which the exact model is solved in about a second. With random right-hand sides
# alone its relaxation is tight, but the gaps of several constraints multiply its tree.
_CHEAP, _CHEAP_IF_NONLINEAR, _CHEAP_IF_TIGHT = 6_000, 1_500, 5e5
# An integer of the model's own costs the search about as much as this much size.
_SIZE_OF_AN_INTEGER = 40
_NODES, _ALL_NODES = 300, 2**31 - 1
# Given time, a model of up to this size is tried, for these shares of the time that is left. The
# second try needs the first to have left at most this share of the gap.
_WORTH_A_TRY, _SHARES_OF_TIME, _PROMISING = 3e6, (0.25, 0.8), 0.2
# Within this gap, a bound is not worth a hard integer solve.
_FINE_GAP = 0.01


class Proof(Move):
    """The exact model where it is small, or where no chance constraint is left."""

    name, work, runs_once = "exact", 60_000.0, True

    def applies(self, site: Site) -> bool:
        search, program = site.whole, site.whole.program
        if not search.chances:
            return True
        size = sum(map(exact_size, search.chances))
        if site.has_fixed_coefficients and program.is_linear and not program.is_discrete:
            return _can_prove(site) and size * len(search.chances) <= _CHEAP_IF_TIGHT
        size += _SIZE_OF_AN_INTEGER * program.integer.sum()
        return _can_prove(site) and size <= (_CHEAP if program.is_linear else _CHEAP_IF_NONLINEAR)

    def allowance(self, site: Site) -> float:
        return np.inf if site.has_time else self.work

    def run(self, site: Site) -> None:
        if site.whole.chances:
            with _proving(site):
                solve_exact(site.whole, exact_model(site.whole), _NODES)
        else:
            with site.whole.run.loose(nodes=_ALL_NODES, gap=1e-7):
                relaxation(site.whole)


class LongProof(Move):
    """Given time, the exact model: briefly, and again for long if that closed much of the gap."""

    name, work, stage = "exact", np.inf, 1

    def __init__(self) -> None:
        self._shares = list(_SHARES_OF_TIME)

    def applies(self, site: Site) -> bool:
        search = site.whole
        if not (site.has_time and self._shares and search.chances and _can_prove(site)):
            return False
        return sum(map(exact_size, search.chances)) <= min(search.run.size_limit, _WORTH_A_TRY)

    def turns_without_gain(self, site: Site) -> int:
        return len(_SHARES_OF_TIME)

    def run(self, site: Site) -> None:
        whole, before = site.whole, site.whole.bound
        with _proving(site):
            solve_narrowed(whole, _ALL_NODES, self._shares.pop(0) * whole.run.seconds_left)
        best = whole.best
        if best is not None and best.objective - whole.bound > _PROMISING * (
            best.objective - before
        ):
            self._shares = []


class IntegerBound(Move):
    """The integers raise the bound of the relaxation, and may show that there is no point."""

    name, work, runs_once = "relaxation", np.inf, True

    def applies(self, site: Site) -> bool:
        return site.is_discrete and site.search is site.whole and site.has_easy_masters

    def run(self, site: Site) -> None:
        bound_with_integers(site.whole)


class Bounds(Move):
    """Once the other moves rest, a share of their work goes to the bound that is reported."""

    name, work, runs_once, stage = "bounds", np.inf, True, 1

    def applies(self, site: Site) -> bool:
        return site.whole.parent is None and can_strengthen(site.whole)

    def allowance(self, site: Site) -> float:
        return allowance_for_bounds(site.whole.run)

    def run(self, site: Site) -> None:
        whole, relaxation = site.whole, Strengthened(site.whole)
        relaxation.strengthen()
        if not site.is_discrete or whole.is_settled:
            return
        # With random right-hand sides the integers are all that the bound still lacks.
        is_affordable = whole.run.hardest_integer_solve < 2 * whole.run.work_left
        is_promising = site.has_easy_masters or relaxation.is_close
        if (site.has_fixed_coefficients and relaxation.gap > _FINE_GAP) or (
            is_affordable and is_promising
        ):
            # The integers of so tight a relaxation are a good guess.
            guess = site.finish_with_integers_of if site.has_fixed_coefficients else lambda x: None
            relaxation.solve_with_integers(guess)


def _can_prove(site: Site) -> bool:
    masters = site.whole.run.masters
    is_limited = masters.limits_nodes or site.has_time
    return masters.takes_integers and is_limited and site.whole.problem.unproved is None


@contextmanager
def _proving(site: Site) -> Iterator[None]:
    with suppress(NoFiniteM), site.whole.run.loose(_ALL_NODES, gap=1e-7):
        yield
    site.search.best = site.whole.best
