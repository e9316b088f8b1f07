"""A convex ``abs`` or ``max`` is split into rows here: ``max(a, b) + c <= 0`` becomes two."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.formula import ONE, Node, scaled
from ..algebra.program import Rows
from ..scenarios.chance import Chance
from ..scenarios.terms import Terms

# Each further abs doubles the rows. Beyond this many, tangents are the cheaper way.
_MOST_PIECES = 64


@dataclass(frozen=True)
class Sum:
    """Terms of feature, variable and coefficient, and nonlinear parts with their factors."""

    terms: tuple[tuple[int, int, float], ...] = ()
    parts: tuple[tuple[float, Node], ...] = ()

    def plus(self, node: Node, factor: float = 1.0) -> Sum:
        if node.op == "affine":
            return Sum((*self.terms, *((f, v, factor * c) for f, v, c in node.data)), self.parts)
        if node.op != "sum":
            return Sum(self.terms, (*self.parts, (factor, node)))
        total = self
        for own, part in zip(node.data, node.args, strict=True):
            total = total.plus(part, factor * own)
        return total

    @property
    def curve(self) -> Node | None:
        if not self.parts:
            return None
        factors, nodes = zip(*self.parts, strict=True)
        return Node("sum", nodes, factors)


def row_of(total: Sum) -> Rows:
    """``total <= 0``, for a sum without features."""
    coefficients: dict[int, float] = {}
    for _, column, value in total.terms:
        coefficients[column] = coefficients.get(column, 0.0) + value
    limit = -coefficients.pop(ONE, 0.0)
    columns = np.array(list(coefficients), int)
    values = np.array(list(coefficients.values()))
    row = Rows.at_most(0 * columns, columns, values, np.array([limit]))
    row.curves.update({0: total.curve} if total.curve else {})
    return row


def branches(factor: float, node: Node) -> tuple[Node, ...]:
    """The formulas of whose multiples ``factor * node`` is the largest; none if it is not one."""
    if node.op == "abs" and factor > 0:
        return node.args[0], scaled(node.args[0], -1.0)
    return node.args if node.op == ("max" if factor > 0 else "min") else ()


def pieces_of(total: Sum) -> list[Sum]:
    """Sums without abs and max whose largest is this one; itself if they would be too many."""
    waiting, pieces = [total], []
    while waiting:
        piece = waiting.pop()
        place = next((i for i, part in enumerate(piece.parts) if branches(*part)), None)
        if place is None:
            pieces.append(piece)
            continue
        factor, node = piece.parts[place]
        rest = Sum(piece.terms, piece.parts[:place] + piece.parts[place + 1 :])
        waiting += [rest.plus(branch, factor) for branch in reversed(branches(factor, node))]
        if len(waiting) + len(pieces) > _MOST_PIECES:
            return [total]
    return pieces


def split(chance: Chance) -> Chance:
    """The same constraint. A row's pieces keep its scale, so every outcome stays the same."""
    if not chance.terms.curves:
        return chance
    return with_sums(chance, [pieces_of(total) for total in sums_of(chance.terms)])


def sums_of(terms: Terms) -> list[Sum]:
    triples = list(
        zip(*(a.tolist() for a in (terms.feature, terms.variable, terms.coefficient)), strict=True)
    )
    sums = [Sum(tuple(triples[terms.starts[j] : terms.starts[j + 1]])) for j in range(terms.count)]
    return [s.plus(terms.curves[j]) if j in terms.curves else s for j, s in enumerate(sums)]


def with_sums(chance: Chance, by_row: list[list[Sum]]) -> Chance:
    """The constraint with each of its rows replaced by some sums."""
    origin = np.repeat(np.arange(len(by_row)), [len(sums) for sums in by_row])
    terms = terms_of_sums([total for own in by_row for total in own], chance.terms.width)
    sizes = {name: getattr(chance, name)[origin] for name in ("scale", "magnitude", "threshold")}
    return replace(chance, terms=terms, **sizes)


def terms_of_sums(sums: list[Sum], width: int) -> Terms:
    row = np.repeat(np.arange(len(sums)), [len(total.terms) for total in sums])
    feature, variable, value = np.reshape([t for total in sums for t in total.terms], (-1, 3)).T
    order = np.lexsort((variable, row))
    curves = {j: curve for j, total in enumerate(sums) if (curve := total.curve) is not None}
    columns = variable[order].astype(int), feature[order].astype(int), value[order]
    return Terms(len(sums), width, row[order], *columns, curves)
