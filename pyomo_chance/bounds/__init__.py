"""This package proves bounds that are tighter than the relaxation's, and makes the cuts for them.

Private. May import: algebra, scenarios, formulations, masters, running, search.
"""

__all__: list[str] = []
