"""This family designs a network whose arcs may fail. All data is synthetic."""

import numpy as np

from ..two_stage import FailingArcs
from .family import Family, Verdict

RISK = 0.05


def network(seed, nodes=14, count=500, neighbours=5):
    plan = FailingArcs(nodes, count, seed, neighbours)

    def verdict(built):
        return Verdict(plan.price @ built, plan.failures(built).mean())

    def by_hand():
        """A planner starts from all arcs, and leaves out the dearest while that is safe."""
        built = np.ones(len(plan.arcs))
        for arc in np.argsort(-plan.price):
            built[arc] = 0
            built[arc] = verdict(built).risk > RISK
        return verdict(built)

    def judge(m):
        return verdict(np.round([member.value for member in m.built.values()]))

    return Family(lambda: plan.model(probability=1 - RISK), by_hand, judge, RISK)


FAMILIES = {"failing-arcs": network}
