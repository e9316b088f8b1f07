"""The second stage: scenario programs, the cuts that they give, and the search on top of them.

Private. May import: algebra, scenarios, formulations, masters, search, methods.
"""

__all__: list[str] = []
