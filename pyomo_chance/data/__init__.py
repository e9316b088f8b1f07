"""Reading tables and distributions as users bring them.

Private. May import: algebra.
"""

__all__: list[str] = []
