"""Deterministic forms of a chance constraint, for methods and transformations.

Private. May import: algebra, scenarios.
"""

__all__: list[str] = []
