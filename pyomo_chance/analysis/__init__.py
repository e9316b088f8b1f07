"""Studies of a model: validation, frontiers and comparisons.

Private. May import: algebra, data, modeling, scenarios, compiler, recourse, guarantees, solving.
"""

__all__: list[str] = []
