"""Complete models to run and to copy.

May import: Pyomo.
"""
