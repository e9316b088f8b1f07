"""These moves search the constraints that are not simply counted, through their stand-ins.

Private. May import: algebra, scenarios, formulations, masters, running, recourse, requirements,
search, bounds, methods.
"""

__all__: list[str] = []
