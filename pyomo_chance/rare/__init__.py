"""Importance sampling draws rare failures often, and weights them back to their probability.

Private. May import: algebra, data.
"""

__all__: list[str] = []
