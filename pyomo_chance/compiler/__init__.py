"""This package turns a Pyomo model, which it only reads, into a problem as plain data.

Private. May import: algebra, data, modeling, scenarios, formulations, Pyomo.
"""

__all__: list[str] = []
