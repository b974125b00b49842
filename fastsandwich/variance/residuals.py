"""The residuals' covariance (I − P) Ω (I − P), for a diagonal Ω and the part of P that links.

It is held as Ω − L J L' for a thin L, which docs/derivation.md derives.
"""

from typing import NamedTuple

import numpy as np

from fastsandwich import limits, threads
from fastsandwich.arrays import ONE, Codes, Matrix, Vector, on_rows
from fastsandwich.estimation.projection import Projection
from fastsandwich.kernels.clusters import cluster_sums
from fastsandwich.kernels.dense import Thin
from fastsandwich.kernels.levels import LookUp, add_table_rows
from fastsandwich.kernels.rows import add_products


class Moments(NamedTuple):
    """Z'ΩZ. Two columns of F meet only if they are of the same level."""

    dense: Matrix  # U'ΩU
    across: Matrix | None = None  # F'ΩU, shape (terms, levels, width)
    within: Matrix | None = None  # F'ΩF, shape (terms, levels, terms)


class Diagonal(NamedTuple):
    """L J L' on the diagonal, and the size of the terms that may have cancelled in it."""

    products: Vector
    sizes: Vector


def find_moments(projection: Projection, variance: Vector) -> Moments:
    """Return Z'ΩZ."""
    factor, width = projection.crossing, projection.width
    limits.WORKING_NUMBERS.check(
        factor.size * width if factor else 0,
        "Unequal variances, as of sampling weights, with so many absorbed levels and regressors,",
        "Use vcov='HC1', 'CR1S' or 'CRV1' with its default dof.",
    )

    def gram(span: tuple[int, int]) -> Matrix:
        total = np.zeros((width, width))
        for rows in projection.blocks(span):
            u = projection.at(rows)
            total += u * on_rows(variance, rows) @ u.T
        return total

    with threads.serial_blas(projection.q.shape[1] * width**2):
        dense = threads.total(gram, projection.spans(), "blocks of rows")
    if factor is None:
        return Moments(dense)
    shape = (len(factor.terms), factor.levels.count)
    across, within = np.zeros((*shape, width)), np.zeros((*shape, len(factor.terms)))
    for rows in projection.blocks():
        u, f, codes = projection.at(rows), factor.at(rows), factor.levels.codes[rows]
        for j, weighted in enumerate(f * on_rows(variance, rows)):
            cluster_sums(u, weighted, codes, across[j])
            cluster_sums(f, weighted, codes, within[j])
    return Moments(dense, across, within)


class ResidualCovariance(NamedTuple):
    """Ω − L J L'. The rows of L are made when they are asked for."""

    projection: Projection
    variance: Vector = ONE  # the diagonal of Ω
    moments: Moments | None = None  # None for Ω = I

    @property
    def heteroskedastic(self) -> bool:
        """Whether Ω is not I. L then has two halves, which J exchanges."""
        return self.moments is not None

    @property
    def width(self) -> int:
        """The number of dense columns in L."""
        return self.projection.width * (2 if self.heteroskedastic else 1)

    @property
    def is_q(self) -> bool:
        """Whether L is just the regressors' basis, whose rows need not be made."""
        projection = self.projection
        return (
            not self.heteroskedastic and projection.further is None and projection.crossing is None
        )

    def at(self, rows: Codes | slice) -> Thin:
        """Return these rows of L."""
        factor, u = self.projection.crossing, self.projection.at(rows)
        f = np.empty((0, u.shape[1])) if factor is None else factor.at(rows)
        if self.moments is None:
            return Thin(u, f, False)
        variance = on_rows(self.variance, rows)
        dense = np.empty((self.width, u.shape[1]))
        dense[: len(u)] = u
        np.multiply(u, variance, out=dense[len(u) :])
        dense[len(u) :] -= self.moments.dense / 2 @ u
        levelwise = np.concatenate([f, f * variance])
        if factor is not None:
            assert self.moments.across is not None and self.moments.within is not None
            codes = factor.levels.codes[rows]
            for values, across, within in zip(
                f, self.moments.across, self.moments.within, strict=True
            ):
                # Both of the terms that join U with F go to U's half, so that F's stays by level.
                add_table_rows(LookUp(across, codes, values), -1.0, dense[len(u) :])
                add_table_rows(LookUp(within, codes, values), -0.5, levelwise[len(f) :])
        return Thin(dense, levelwise, True)

    def diagonal(self) -> Diagonal:
        """Return the diagonal of L J L' on all the rows."""
        out = Diagonal(*np.zeros((2, self.projection.q.shape[1])))

        def part(span: tuple[int, int]) -> None:
            for rows in self.projection.blocks(span):
                x, products, sizes = self.at(rows), out.products[rows], out.sizes[rows]
                add_products(x.dense, x.swapped, 0, products, sizes)
                add_products(x.levelwise, x.swapped, 0, products, sizes)

        with threads.serial_blas(len(out.sizes) * self.width**2):
            threads.run(part, self.projection.spans(), "blocks of rows")
        return out


def residual_covariance(projection: Projection, variance: Vector | None) -> ResidualCovariance:
    """Return the covariance under errors with these variances; None stands for equal ones."""
    if variance is None:
        return ResidualCovariance(projection)
    return ResidualCovariance(projection, variance, find_moments(projection, variance))
