"""The further factors' equations, once the largest factor F is swept out.

Their columns D enter through S = D'(I − P_F)D = D'D − O'O alone, where O = F'D. Both tables are
sums of weights by pairs of levels, so nothing here has a row for each observation. Each column has
the length one, or zero where a level has no such slope, so one factor's D'D is that diagonal.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.effects.factor import Dummies, Factor
from fastsandwich.grams import group_grams
from fastsandwich.groups import Groups, sort_rows
from fastsandwich.kernels.levels import add_sparse_grams, subtract_sparse_gram

# Setting rows of O apart costs a few products with it, so it pays where they are this share.
_WORTH_SPLITTING = 0.1


def full(table: Any) -> Matrix:
    """Return a dense or sparse table as a dense one."""
    return table if isinstance(table, np.ndarray) else np.asarray(table.toarray())


class _Rows(NamedTuple):
    """A sparse table's rows, as the kernels take them."""

    pointers: Codes
    columns: Codes
    entries: Vector


def _rows_of(table: Any) -> _Rows:
    pointers = table.indptr.astype(np.int64, copy=False)
    return _Rows(pointers, table.indices.astype(np.int64, copy=False), table.data)


@dataclass(frozen=True, eq=False)
class Schur:
    """S, by its two tables. Each is dense or sparse."""

    gram: Any  # D'D; for one factor, just its diagonal
    overlap: Any  # O

    @property
    def size(self) -> int:
        """The number of further columns."""
        return int(self.overlap.shape[1])

    @property
    def _dense(self) -> bool:
        return isinstance(self.overlap, np.ndarray)

    def _column_squares(self, table: Any) -> Vector:
        return Groups(_rows_of(table).columns, self.size).total(table.data, table.data)

    @cached_property
    def _split(self) -> tuple[Vector, _Rows]:
        """O'O as a diagonal, from the levels of F that meet one column alone, and the other rows.

        Where few workers ever move, that takes most of the rows out of every iteration.
        """
        lengths = np.diff(self.overlap.indptr).astype(np.int64)
        if np.mean(lengths == 1) < _WORTH_SPLITTING:
            return np.zeros(self.size), _rows_of(self.overlap)
        # In order of length, the processor foresees where each row ends.
        order, starts = sort_rows(lengths, int(lengths.max()) + 1)
        alone, others = order[starts[1] : starts[2]], order[starts[2] :]
        return self._column_squares(self.overlap[alone]), _rows_of(self.overlap[others])

    def times(self, x: Vector) -> Vector:
        """Return S x."""
        own = self.gram * x if self.gram.ndim == 1 else self.gram @ x
        if self._dense:
            return np.asarray(own - self.overlap.T @ (self.overlap @ x))
        diagonal, rows = self._split
        out = own - diagonal * x
        subtract_sparse_gram(*rows, x, out)
        return out

    def diagonal(self) -> Vector:
        """Return the diagonal of S."""
        own = self.gram if self.gram.ndim == 1 else self.gram.diagonal()
        if self._dense:
            return np.asarray(own - np.einsum("gj,gj->j", self.overlap, self.overlap))
        return np.asarray(own - self._column_squares(self.overlap))

    def overlap_grams(self, groups: Groups) -> Matrix:
        """Return O_s'O_s for each group s of the columns of F."""
        if self._dense:
            return group_grams(np.ascontiguousarray(self.overlap.T), self.size, groups)
        grams = np.zeros((groups.count, self.size, self.size))
        add_sparse_grams(*_rows_of(self.overlap), groups.codes, grams)
        return grams

    def matrix(self) -> Matrix:
        """Return S in full."""
        gram = np.diag(self.gram) if self.gram.ndim == 1 else full(self.gram)
        if self._dense:
            return np.asarray(gram - self.overlap.T @ self.overlap)
        together = Groups(np.zeros(self.overlap.shape[0], np.int64), 1)
        return np.asarray(gram - self.overlap_grams(together)[0])


def make_schur(largest: Factor, further: Dummies) -> Schur:
    """Count how the further factors cross the largest, and each other."""
    one_factor = all(term.levels is further.terms[0].levels for term in further.terms)
    if one_factor:
        gram = np.concatenate([np.sign(term.scales) for term in further.terms])
    else:
        gram = further.crossed_with(further)
    return Schur(gram, largest.crossed_with(further))


def whitener(matrix: Matrix, rank: int, least: float = 0.0) -> Matrix:
    """Return H with H'SH = I, along the `rank` largest eigenvalues of S that are above `least`."""
    values, vectors = np.linalg.eigh(matrix)
    kept = (np.arange(len(values)) >= len(values) - rank) & (values > least)
    return np.ascontiguousarray(vectors[:, kept] / np.sqrt(values[kept]))
