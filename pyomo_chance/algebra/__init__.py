"""Programs, rows and nonlinear formulas as plain data, and when a point meets them.

Private. May import: nothing.
"""

__all__: list[str] = []
