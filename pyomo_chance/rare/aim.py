"""An aim is the mixture that the next search draws from. It follows the answers' failures."""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from .estimate import Estimate
from .mixture import Family, Mixture, blended

# Earlier regions keep this share of the draws, or the search would move back into them.
_SHARE_OF_THE_PAST = 0.25
# Each choice of units fails by its own outages. So with discrete parameters this share of the draws
# lies between all regions so far, where it shows the failures of choices not yet tried.
_SHARE_BETWEEN = 0.35
# The next answer may share the risk out differently, so this share of the draws is dealt equally.
_EVEN_SHARE = 0.5
# A region matters to the search once it has this share of an equal part of the risk.
_LEAST_PART = 0.1
# A region that is likelier than this, one standard deviation out, has no distance to scale.
_LIKELY = 0.16


class Aim:
    """`mixture` is where the next search draws for a constraint that allows the `asked` risk."""

    def __init__(self, family: Family, asked: float) -> None:
        self._asked, self.mixture = asked, family.plain()
        self._past: list[Mixture] = []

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
        self.mixture = moved
        if self._past:
            past = self._all()
            self.mixture = blended([(1 - _SHARE_OF_THE_PAST, moved), (_SHARE_OF_THE_PAST, past)])
        self._past.append(moved)
        if moved.family.space.discrete and len(self._past) > 1:
            between = self._all().pooled()
            self.mixture = blended([(1 - _SHARE_BETWEEN, self.mixture), (_SHARE_BETWEEN, between)])

    def _all(self) -> Mixture:
        return blended([(1.0, own) for own in self._past])


def reliability_index(probability: float) -> float:
    """How far out a half-space of this probability begins."""
    return -NormalDist().inv_cdf(min(probability, _LIKELY))
