"""In the plain kind of constraint, the scenarios that fail must fit into the budget."""

from ..masters.base import Limits
from ..scenarios.problem import Problem
from .base import Requirement

# With random coefficients, a linear exact model of this size is solved in about a second.
_CHEAP = 6_000
# A nonlinear one takes several times as long.
_CHEAP_IF_NONLINEAR = 1_500
# With random right-hand sides alone its relaxation is tight, so it may be far larger.
_CHEAP_IF_TIGHT = 5e5
# An integer of the model's own costs the solver about as much as this much size.
_SIZE_OF_AN_INTEGER = 40


class Counted(Requirement):
    FEATURE = "a fixed probability on scenarios"
    NO_ANSWER = "No start, and no recovery from one, met every chance constraint."
    PROOF_LIMITS = Limits(nodes=300)

    @staticmethod
    def applies_to(problem: Problem, c: int) -> bool:
        return True

    @property
    def cheap_size(self) -> float:
        program = self.problem.program
        is_tight = all(chance.terms.has_fixed_coefficients.all() for chance in self.chances)
        if is_tight and program.is_linear and not program.is_discrete:
            # The gaps of several constraints multiply the tree.
            return _CHEAP_IF_TIGHT / max(len(self.chances), 1)
        cheap = _CHEAP if program.is_linear else _CHEAP_IF_NONLINEAR
        return max(cheap - _SIZE_OF_AN_INTEGER * int(program.integer.sum()), 1)
