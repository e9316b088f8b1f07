"""This package holds the eight methods of Jeuken and Forbes, and nothing else.

Private. May import: algebra, scenarios, formulations, search.
"""

__all__: list[str] = []
