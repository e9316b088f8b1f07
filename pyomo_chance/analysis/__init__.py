"""This package studies a model: it validates answers, traces frontiers and compares methods.

Private. May import: algebra, data, modeling, scenarios, compiler, recourse, guarantees, solving.
"""

__all__: list[str] = []
