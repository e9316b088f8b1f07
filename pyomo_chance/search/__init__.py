"""This package holds what the methods share: the best point, the bound, and the steps of a search.

Private. May import: algebra, scenarios, formulations, masters, running, recourse, requirements.
"""

__all__: list[str] = []
