"""From a Pyomo model, which is only read, to a problem as plain data.

Private. May import: algebra, data, modeling, scenarios, formulations, Pyomo.
"""

__all__: list[str] = []
