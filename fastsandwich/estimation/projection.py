"""The fit's projection P, in the parts that a clustering sees.

docs/derivation.md says what P_N, F and U are.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.effects import Effects
from fastsandwich.estimation.effects.basis import FurtherBasis, further_basis
from fastsandwich.estimation.effects.factor import Factor
from fastsandwich.estimation.factorise import row_spans
from fastsandwich.groups import Groups, block_rows, gather, slices
from fastsandwich.kernels.rows import add_leverages


class Nested(NamedTuple):
    """A factor whose every level lies in one cluster, and the cluster of each level."""

    factor: Factor
    homes: Codes


@dataclass(frozen=True, eq=False)
class Projection:
    """P = P_N + FF' + UU'."""

    q: Matrix  # U starts with it
    further: FurtherBasis | None = None  # the rest of U
    crossing: Factor | None = None  # F
    nested: tuple[Nested, ...] = ()  # P_N's factors, the largest first

    @property
    def width(self) -> int:
        """The number of columns in U."""
        return len(self.q) + (self.further.width if self.further else 0)

    def at(self, rows: Codes | slice) -> Matrix:
        """Return these rows of U, shape (width, rows). It may share its memory with Q."""
        if self.further is None:
            return gather(self.q, rows)
        q = gather(self.q, rows)
        out = np.empty((self.width, q.shape[1]))
        out[: len(q)] = q
        self.further.fill(rows, out[len(self.q) :])
        return out

    def blocks(self, span: tuple[int, int] | None = None) -> list[slice]:
        """Cut the rows, or a span of them, into blocks of U that stay in cache."""
        return slices(span or (0, self.q.shape[1]), block_rows(self.width))

    def spans(self) -> list[tuple[int, int]]:
        """Cut the rows into a span for each task."""
        return row_spans(self.q.shape[1], self.width)

    def diagonal(self) -> Vector:
        """Return the diagonal of FF' + UU'."""
        leverage = np.zeros(self.q.shape[1])

        def part(span: tuple[int, int]) -> None:
            add_leverages(self.q, *span, leverage)
            if self.further is None and self.crossing is None:
                return
            for rows in self.blocks(span):
                for columns in (self.further, self.crossing):
                    if columns is not None:
                        leverage[rows] += np.square(columns.at(rows)).sum(axis=0)

        threads.run(part, self.spans(), "blocks of rows")
        return leverage

    def diagonal_at(self, rows: Codes) -> Vector:
        """Return the same for some rows."""
        leverage = np.zeros(len(rows))
        for some in self.blocks((0, len(rows))):
            leverage[some] = np.square(self.at(rows[some])).sum(axis=0)
            if self.crossing is not None:
                leverage[some] += np.square(self.crossing.at(rows[some])).sum(axis=0)
        return leverage


def find_nested(effects: Effects | None, clusters: Groups | None) -> tuple[Nested, ...]:
    """Return the factors that drop out: the largest if it is nested, and with it any other.

    Sweeping another out of a largest that crosses would turn all of F into dense columns.
    """
    if effects is None or clusters is None:
        return ()
    nested = []
    for factor in (effects.largest, *(effects.further.factors if effects.further else ())):
        if (homes := factor.levels.homes(clusters)) is not None:
            nested.append(Nested(factor, homes))
        elif factor is effects.largest:
            break
    return tuple(nested)


def make_projection(q: Matrix, effects: Effects | None, nested: tuple[Nested, ...]) -> Projection:
    """Return the projection on the regressors and the effects, of which some are `nested`."""
    if effects is None:
        return Projection(q)
    further = further_basis(effects, [each.factor for each in nested[1:]])
    return Projection(q, further, None if nested else effects.largest, nested)


def with_categories(q: Matrix, categories: Factor) -> Projection:
    """Return QQ' as FF' + UU', where F is a block of dummies in the span of Q."""
    (term,) = categories.terms
    dummies = np.array([term.sums(column)[term.scales > 0] for column in q])
    others = np.linalg.qr(dummies, mode="complete")[0][:, dummies.shape[1] :]
    return Projection(others.T @ q, crossing=categories)
