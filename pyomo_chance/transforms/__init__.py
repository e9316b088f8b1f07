"""This package transforms models with chance constraints into ordinary Pyomo models.

Private. May import: algebra, modeling, formulations, requirements,
compiler, masters, solving, Pyomo.
"""

__all__: list[str] = []
