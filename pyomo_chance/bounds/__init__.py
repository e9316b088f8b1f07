"""Proved bounds that are tighter than the relaxation's, and the cuts behind them.

Private. May import: algebra, scenarios, formulations, masters, running, search.
"""

__all__: list[str] = []
