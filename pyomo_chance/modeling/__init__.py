"""This package holds the components that a modeller declares.

Private. May import: algebra, data, Pyomo.
"""

__all__: list[str] = []
