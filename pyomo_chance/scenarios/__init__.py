"""Evaluating and ranking rows on scenarios.

Private. May import: algebra, data.
"""

__all__: list[str] = []
