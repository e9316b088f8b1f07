"""The exact model gets an early turn only where its staircases are short."""

from ..move import Context
from .proof import Proof

# A joint row with a random right-hand side has a chain of one step for each failure allowed. The
# solver's root takes a second on 200 steps and over 20 on 400, however few the rows are.
_MOST_STEPS = 250


class ShortProof(Proof):
    """On longer staircases, reallocation and the bound of shared risk leave little to prove."""

    def applies(self, context: Context) -> bool:
        search = context.whole
        has_long_staircase = any(
            chance.is_joint and chance.terms.has_fixed_coefficients.any()
            for chance in search.chances
            if _MOST_STEPS < chance.budget < chance.total_mass
        )
        if has_long_staircase and search.is_plain and search.best is not None:
            return False
        return super().applies(context)
