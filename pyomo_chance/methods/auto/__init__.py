"""The default method.

Private. May import: algebra, scenarios, formulations, masters, search, methods.
"""

__all__: list[str] = []
