"""What all methods stand on: clock, best point, bound, pool, finish and exact model.

Private. May import: algebra, scenarios, formulations, masters, running, recourse, requirements.
"""

__all__: list[str] = []
