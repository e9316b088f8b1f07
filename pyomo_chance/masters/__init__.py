"""A master is the small model that is solved again and again. This package runs it on any solver.

Private. May import: algebra, scenarios, Pyomo.
"""

__all__: list[str] = []
