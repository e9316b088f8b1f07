"""The components that a modeller declares.

Private. May import: data, Pyomo.
"""

__all__: list[str] = []
