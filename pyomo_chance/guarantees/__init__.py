"""This package makes statistical promises about the true distribution.

Private. May import: algebra, scenarios, running, recourse, requirements, search, methods, rare.
"""

__all__: list[str] = []
