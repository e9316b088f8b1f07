"""This package holds programs, rows and formulas as plain data, and tests points against them.

Private. May import: nothing.
"""

__all__: list[str] = []
