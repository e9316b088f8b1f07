"""This package holds complete models to run and to copy.

May import: Pyomo.
"""
