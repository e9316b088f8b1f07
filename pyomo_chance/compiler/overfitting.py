"""A decision rule with many numbers and few scenarios learns its sample, so the user is warned."""

import numpy as np

from ..algebra.arrays import Array
from ..errors import warn
from ..scenarios.lookups import distinct_lines, places_among
from .rules import Rules

# With fewer scenarios than this for each slope, a rule fails far more often on new ones.
_SCENARIOS_FOR_A_SLOPE = 5
# A table foresees the scenario if it has an entry for this share of them.
_NEARLY_ALL = 0.9
# So few scenarios are a textbook's tree, and no sample.
_FEWEST_SCENARIOS = 20


def warn_of_overfitting(rules: Rules) -> None:
    count = rules.table.features.count
    if rules.table.scenarios.is_listed or count < _FEWEST_SCENARIOS:
        return
    affine = [member for member in rules.members if member.combinations is None]
    slopes = sum(len(member.features) for member in affine)
    if count < _SCENARIOS_FOR_A_SLOPE * slopes:
        widest = max(affine, key=lambda member: len(member.features)).variable
        warn(
            f"The decision rules, such as '{widest.name}', have {slopes:,} coefficients for only "
            f"{count:,} scenarios, so they will overfit. Bring at least "
            f"{_SCENARIOS_FOR_A_SLOPE * slopes:,} scenarios, let them see fewer things, such as a "
            "running total, or set confidence=."
        )
    for member in rules.members:
        entries = member.combinations
        if entries is not None and len(entries) >= _NEARLY_ALL * count and not _is_tree(entries):
            warn(
                f"{member.variable._subject} has {len(entries):,} table entries for {count:,} "
                "scenarios, so it will overfit: it foresees each one, and has no entry for a new "
                'one. Let it see fewer or rounded values, or use form="affine".'
            )
            return


def _is_tree(combinations: Array) -> bool:
    """Whether they share their first values, and each node has as many branches as its peers."""
    for depth in range(1, combinations.shape[1]):
        nodes = distinct_lines(combinations[:, :depth])
        if np.ptp(np.bincount(places_among(combinations[:, :depth], nodes))):
            return False
    return 2 * len(np.unique(combinations[:, 0])) <= len(combinations)
