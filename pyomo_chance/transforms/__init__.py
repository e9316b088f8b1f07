"""Transformations into ordinary Pyomo models.

Private. May import: algebra, modeling, formulations, requirements,
compiler, masters, solving, Pyomo.
"""

__all__: list[str] = []
