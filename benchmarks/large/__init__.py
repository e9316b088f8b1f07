"""Models of the size that users bring, each beside what a planner would do by hand.

Each module but `family` has a dictionary `FAMILIES`, from a name to a function of a seed.
"""
