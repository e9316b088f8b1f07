"""This package reads tables and distributions in the forms in which users bring them.

Private. May import: algebra.
"""

__all__: list[str] = []
