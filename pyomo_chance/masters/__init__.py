"""The small model that is solved again and again, on any solver.

Private. May import: algebra, scenarios, Pyomo.
"""

__all__: list[str] = []
