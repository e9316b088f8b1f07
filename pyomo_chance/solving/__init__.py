"""This package runs one solve, from its options through the gate to its report.

Private. May import: algebra, data, modeling, scenarios, formulations, compiler, masters, running,
recourse, requirements, search, methods, rare, guarantees, Pyomo.
"""

__all__: list[str] = []
