"""This module finds the convex hull of points in the plane."""

from .arrays import Array


def lower_hull(x: Array, y: Array) -> list[int]:
    """The corners of the highest convex function below points that are in order of x."""
    hull: list[int] = []
    for i in range(len(x)):
        if hull and x[i] <= x[hull[-1]]:
            continue
        while len(hull) > 1:
            a, b = hull[-2:]
            if (y[b] - y[a]) * (x[i] - x[b]) < (y[i] - y[b]) * (x[b] - x[a]):
                break
            hull.pop()
        hull.append(i)
    return hull
