"""Statistical promises about the true distribution.

Private. May import: algebra, scenarios, search, methods.
"""

__all__: list[str] = []
