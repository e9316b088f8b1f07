"""This package evaluates and ranks rows on scenarios.

Private. May import: algebra, data.
"""

__all__: list[str] = []
