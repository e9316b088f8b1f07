"""An aim is the mixture that the next search draws from. It follows the answers' failures."""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from .estimate import Estimate
from .mixture import Family, blended

# Earlier regions keep this share of the draws, or the search would move back into them.
_SHARE_OF_THE_PAST = 0.25
# The next answer may share the risk out differently, so this share of the draws is dealt equally.
_EVEN_SHARE = 0.5
# A region matters to the search once it has this share of an equal part of the risk.
_LEAST_PART = 0.1
# A region that is likelier than this, one standard deviation out, has no distance to scale.
_LIKELY = 0.16


class Aim:
    def __init__(self, family: Family, asked: float) -> None:
        self._asked, self.mixture = asked, family.plain()
        self._has_followed = False

    def follow(self, found: Estimate) -> None:
        """Move each region of a design out or in, to where it will be at the risk that is asked."""
        if (regions := found.regions) is None:
            return
        wanted = regions.shares / regions.shares.sum()
        wanted = np.maximum(wanted, _LEAST_PART / len(regions))
        pairs = zip(self._asked * wanted, regions.shares, strict=True)
        # A region that no draw has reached stays where the scouts found it.
        factors = [
            reliability_index(aim) / reliability_index(now) if now > 1e-200 else 1.0
            for aim, now in pairs
        ]
        moved = replace(regions.stretched(np.array(factors)), shares=wanted).evened(_EVEN_SHARE)
        past, self._has_followed = self.mixture if self._has_followed else moved, True
        self.mixture = blended([(1 - _SHARE_OF_THE_PAST, moved), (_SHARE_OF_THE_PAST, past)])


def reliability_index(probability: float) -> float:
    """How far out a half-space of this probability begins."""
    return -NormalDist().inv_cdf(min(probability, _LIKELY))
