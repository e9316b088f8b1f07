"""This package holds what all the searches of one solve share: its settings, clock and log.

Private. May import: algebra, scenarios, masters.
"""

__all__: list[str] = []
