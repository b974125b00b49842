"""Absorbed effects. The largest factor F is projected out exactly, a level at a time.

The further factors' dummies D enter through S = D'(I − P_F)D, which is inverted when it is small
and solved by conjugate gradients when it is not.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.errors import FastSandwichError, warn
from fastsandwich.estimation.factorise import factorise
from fastsandwich.groups import nested

MAX_FURTHER_LEVELS = 3_000
MAX_FURTHER_CELLS = 400_000_000
MAX_ITERATIONS = 20_000
_TOLERANCE = 1e-14


def _dummies(codes: Codes, root: Vector) -> sparse.csr_array:
    """Return the factor's √w-scaled dummies, each of length one, shape (n, levels)."""
    lengths = np.sqrt(np.bincount(codes, root * root))
    return sparse.csr_array((root / lengths[codes], codes, np.arange(len(codes) + 1)))


def _components(first: Codes, second: Codes) -> int:
    """Return the number of connected sets, which is how many levels of the two are redundant."""
    shift = first.max() + 1
    size = shift + second.max() + 1
    links = sparse.coo_array((np.ones(len(first)), (first, second + shift)), shape=(size, size))
    return int(connected_components(links, directed=False)[0])


class Effects:
    """The span of the absorbed factors' dummies."""

    def __init__(self, factors: Sequence[Codes], root: Vector) -> None:
        self.factors = sorted(factors, key=lambda codes: -codes.max())
        self.largest = _dummies(self.factors[0], root)
        self.rank: int = self.largest.shape[1]
        # A factor whose levels are unions of a larger one's adds nothing.
        further = [
            codes
            for i, codes in enumerate(self.factors)
            if i and not any(nested(larger, codes) for larger in self.factors[:i])
        ]
        self.n_further = sum(int(codes.max()) + 1 for codes in further)
        self.precision = 2e-15
        self._whitener: Matrix | None = None
        if not further:
            return
        self._further = sparse.hstack([_dummies(codes, root) for codes in further], format="csr")
        self._overlap = sparse.csr_array(self.largest.T @ self._further)
        self._gram = sparse.csr_array(self._further.T @ self._further)
        if self.n_further <= MAX_FURTHER_LEVELS:
            schur = (self._gram - self._overlap.T @ self._overlap).toarray()
            values, vectors = np.linalg.eigh(schur)
            rank = int((values > 1e-10).sum())
            if len(further) == 1:
                rank = self.n_further - _components(self.factors[0], further[0])
            live = slice(self.n_further - rank, None)
            self._whitener = vectors[:, live] / np.sqrt(values[live])
            self.rank += rank
            return
        self.precision = 1e-12
        earlier = [self.factors[0], *further]
        for i, codes in enumerate(further, start=1):
            self.rank += int(codes.max()) + 1 - max(_components(e, codes) for e in earlier[:i])
        if len(further) > 1:
            warn(
                "With three or more large absorbed factors, redundant levels are counted in "
                "pairs. k may be slightly too high, which errs toward wider intervals."
            )

    @property
    def extendable(self) -> bool:
        """Whether a dense basis of the further factors is within the limits."""
        cells = self.n_further * self.largest.shape[0]
        return self.n_further <= MAX_FURTHER_LEVELS and cells <= MAX_FURTHER_CELLS

    @property
    def cheap(self) -> bool:
        """Whether that basis costs so little that it is worth building for warnings alone."""
        return self.extendable and self.n_further**2 * self.largest.shape[0] <= 1e9

    def _within(self, column: Vector) -> None:
        column -= self.largest @ (self.largest.T @ column)

    def _iterate(self, right: Vector, floor: float) -> Vector:
        from scipy.sparse.linalg import LinearOperator, cg

        schur = LinearOperator(
            self._gram.shape,
            lambda v: self._gram @ v - self._overlap.T @ (self._overlap @ v),
            dtype=float,
        )
        solution, failed = cg(schur, right, rtol=0.0, atol=floor, maxiter=MAX_ITERATIONS)
        if failed:
            raise FastSandwichError(
                f"Demeaning did not converge in {MAX_ITERATIONS:,} iterations: the absorbed "
                "factors are too weakly connected. Absorb fewer factors, or merge sparse levels."
            )
        return np.asarray(solution)

    def demean(self, columns: Matrix) -> None:
        """Overwrite each column with its residual on the dummies."""

        def clear(j: int) -> None:
            column = columns[j]
            self._within(column)
            floor = _TOLERANCE * float(np.sqrt(np.square(column).sum()))
            # A second round removes what rounding left of large effects.
            for _ in range(2 if self.n_further and floor else 0):
                self._within(column)
                right = self._further.T @ column
                if self._whitener is None:
                    column -= self._further @ self._iterate(right, floor)
                else:
                    column -= self._further @ (self._whitener @ (right @ self._whitener))
            self._within(column)

        threads.run(clear, range(len(columns)))

    def extend(self, data: Matrix) -> Matrix:
        """Return `data` with an orthonormal basis of (I − P_F)D before its last row."""
        if self._whitener is None or not self.extendable:
            raise FastSandwichError(
                "Leverages and the bootstrap are out of reach: beside the largest factor are "
                f"{self.n_further:,} absorbed levels on {data.shape[1]:,} rows (the limits are "
                f"{MAX_FURTHER_LEVELS:,} levels and {MAX_FURTHER_CELLS:,} levels x rows). Use "
                "vcov='HC1', 'CR1S' or 'CRV1' with its default dof."
            )
        k, whitener = len(data) - 1, self._whitener.T.copy()
        out = np.empty((k + len(whitener) + 1, data.shape[1]))
        out[:k], out[-1] = data[:-1], data[-1]

        def fill(j: int) -> None:
            out[k + j] = self._further @ whitener[j]
            self._within(out[k + j])

        threads.run(fill, range(len(whitener)))
        # The whitener comes from normal equations, which a weak connection makes inexact.
        if np.abs(whitener).max(initial=0.0) > 10:
            factorise(out[k:], 0.0)
            out[-1] = data[-1]
        return out
