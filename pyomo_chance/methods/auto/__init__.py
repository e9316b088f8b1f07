"""The default method is a schedule, together with the moves that it gives work to.

Private. May import: algebra, scenarios, formulations, masters, running, requirements, search,
bounds, methods.
"""

__all__: list[str] = []
