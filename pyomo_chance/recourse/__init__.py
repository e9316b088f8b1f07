"""This package solves the scenarios' own programs, and derives rays and cuts from them.

Private. May import: algebra, scenarios, formulations, masters, running.
"""

__all__: list[str] = []
