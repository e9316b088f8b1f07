"""The tail at nearby points is mostly read from the scenarios that were worst a moment ago."""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array
from .chance import Chance
from .ranking import Tail

# A pass over fewer scenarios takes less time than keeping a tail does.
_FEWEST_SCENARIOS = 8_000
# The tail holds this many times the mass that is wanted, so that it serves nearby points too.
_WIDENING = 2.0


class RecentTail:
    """The working set is used while it has the tail of the pilot scenarios: a test, not a proof."""

    def __init__(self, chance: Chance, mass: float) -> None:
        self._chance, self._mass = chance, mass
        share = mass / chance.total_mass
        self._rank = int(share * len(chance.pilot))
        is_even = chance.masses is None and self._rank >= 20
        self._is_worthwhile = is_even and chance.count >= _FEWEST_SCENARIOS and share < 0.2
        # The working set, and which pilot scenarios it would hold; the same for the last point.
        self._working: tuple[Chance, Array] | None = None
        self._last_cover: Array | None = None

    def at(self, x: Array, exact: bool = False) -> tuple[Chance, Tail]:
        """Worst scenarios of more than the mass, and the constraint in which they are numbered."""
        chance, mass = self._chance, self._mass
        if exact or not self._is_worthwhile:
            self._working = None
            return chance, chance.worst(x, mass)
        wide = int(_WIDENING * self._rank)
        outcomes = chance.values_at(x).worst(chance.pilot.features)
        ranked = np.sort(np.partition(outcomes, -wide)[-wide:])
        tail = outcomes > ranked[-self._rank]
        cover = outcomes > ranked[0]
        has_settled = self._last_cover is not None and self._last_cover[tail].all()
        self._last_cover = cover
        if self._working is None or not tail.any() or (~self._working[1][tail]).sum() > 1:
            if not has_settled or not tail.any():
                return chance, chance.worst(x, mass)
            wider = chance.worst(x, _WIDENING * mass).within(_WIDENING * mass)
            self._working = chance.on(np.sort(wider.scenarios), 0), cover
        return self._working[0], self._working[0].worst(x, mass)
