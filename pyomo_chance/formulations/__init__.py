"""This package writes a chance constraint as ordinary rows, for methods and transformations.

Private. May import: algebra, scenarios.
"""

__all__: list[str] = []
