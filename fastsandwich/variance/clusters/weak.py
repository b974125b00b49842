"""A cluster whose block has eigenvalues near zero: it fits some direction exactly, or nearly so.

The block is a difference of terms far larger than those eigenvalues, so it gives their directions
but not their digits. A direction y's eigenvalue is the variance of y'û_s, which is the sum of
squares |Ω^(½)(I − P)y|², and that is taken from the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastsandwich import limits
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.factorise import triangle
from fastsandwich.kernels import blocks as kernels
from fastsandwich.kernels.blocks import Blocks
from fastsandwich.kernels.dense import Thin
from fastsandwich.variance.sandwich import SINGULAR, check_direct

# Up to this many rows, decomposing the whole block takes no longer than searching it.
MOST_DECOMPOSED_ROWS = 300
# Lanczos keeps its whole basis. Beyond this many steps the block is decomposed instead.
MOST_STEPS = 500
# A search finds about one direction at a time, so for more than this it is the slower way.
_MOST_SEARCHES = 100
# A direction that the block moves no further than this out of the search's span has converged.
_CONVERGED = 1e-12


class Weak(NamedTuple):
    """Orthonormal directions, as rows, and whether the rest of the block must be solved in full."""

    directions: Matrix
    in_full: bool


def _deflated(block: Blocks, directions: Matrix) -> Blocks:
    """Return the block with these directions counted into its null space."""
    return block._replace(null=block.null._replace(dense=np.vstack([block.null.dense, directions])))


def _remove(thin: Thin, block: Blocks, vectors: Matrix) -> Matrix:
    """Return the vectors less their projection on orthonormal columns."""
    left = np.array(vectors, order="C")
    kernels.add_thin(thin, block.cell_starts, -1.0, left, left)
    return left


def _orthonormal(vectors: Matrix) -> Matrix:
    return np.ascontiguousarray(np.linalg.qr(vectors.T)[0].T)


def _search(block: Blocks, least: float) -> Matrix | None:
    """Find the directions by Lanczos from random starts, until a start finds no further one."""
    rng, found = np.random.default_rng(0), np.empty((0, len(block.unscale)))
    for _ in range(_MOST_SEARCHES):
        rest = _deflated(block, found)
        start = _remove(rest.null, block, rng.standard_normal((1, found.shape[1])))
        basis, tridiagonal, leaving = kernels.lanczos(
            rest, rest.cell_starts, start, MOST_STEPS, True
        )
        if np.isinf(leaving):
            return None
        values, axes = np.linalg.eigh(tridiagonal)
        if values[0] >= least:
            return found
        new = (values < least) & (np.abs(axes[-1]) * leaving < _CONVERGED)
        if not new.any():
            return None
        found = np.vstack([found, _orthonormal(_remove(rest.null, block, axes.T[new] @ basis))])
    return None


def _find_weak(block: Blocks, least: float) -> Weak:
    """Return the directions whose eigenvalues are below `least`."""
    size = len(block.unscale)
    if size > MOST_DECOMPOSED_ROWS and (found := _search(block, least)) is not None:
        return Weak(found, in_full=False)
    subject = f"The exact adjustment of a cluster of {size:,} rows with many leverages near 1"
    cure = "Trim the extreme weights, or use vcov='CR1S' or 'CRV1'."
    # Two decompositions of about ten operations for each size³, with several arrays alive.
    limits.OPERATIONS.check(20.0 * size**3, subject, cure)
    limits.WORKING_NUMBERS.check(6.0 * size**2, subject, cure)
    values, vectors = np.linalg.eigh(kernels.in_full(block, block.cell_starts))
    return Weak(_orthonormal(_remove(block.null, block, vectors.T[values < least])), in_full=True)


@dataclass(frozen=True, eq=False)
class WeakCluster:
    """One cluster's block, and the way to its rows among all the others."""

    block: Blocks
    rows: Codes
    residualise: Callable[[Vector], Vector]  # I − P, on all the rows
    root: Vector  # W^(½), on all the rows

    def _solve_rest(self, weak: Weak, power: float, right: Matrix) -> Matrix:
        """Return the adjusted rows of `right`, for the block without its weak directions."""
        rest = _deflated(self.block, weak.directions)
        out, done = np.array(right, order="C"), np.zeros(1, dtype=bool)
        # Only a zero is too small now: all that is left is above the level that made it weak.
        only, least = np.zeros(1, np.int64), np.zeros(1)
        if weak.in_full:
            kernels.apply_in_full(rest, only, power, least, out, done)
        else:
            kernels.apply_by_lanczos(
                rest, only, power, least, out, done, 2 * MOST_STEPS, careful=True, divided=False
            )
        if not done[0]:
            raise FastSandwichError(
                "A cluster's adjustment cannot be computed accurately, as its weights are too "
                "unequal. Trim the extreme weights, or use vcov='CR1S' or 'CRV1'."
            )
        return out

    def _singular(self, directions: Matrix) -> Matrix:
        """Return an orthonormal basis, among the scaled rows, of those that P_ss leaves whole."""
        block = self.block
        scaled = _orthonormal(_remove(block.nested, block, directions * block.unscale))
        dense, levelwise, swapped = block.linking
        if swapped:
            dense, levelwise = np.split(dense, 2)[0], np.split(levelwise, 2)[0]
        left = scaled.copy()
        kernels.add_thin(Thin(dense, levelwise, False), block.cell_starts, -1.0, scaled, left)
        gaps, turn = np.linalg.eigh(left @ scaled.T)
        return np.asarray(turn.T[gaps < SINGULAR] @ scaled)

    def _from_all_errors(self, direction: Vector) -> Vector:
        """Return Ω^(½)(I − P)y: how the residuals' combination y depends on each error."""
        whole = np.zeros(len(self.root))
        whole[self.rows] = direction * self.block.unscale
        return self.residualise(whole) * self.root

    def _sharpened(self, weak: Weak) -> Weak:
        """Return the directions after one Newton step, with B y taken from the rows."""
        images = np.array(
            [
                self.residualise(self._from_all_errors(y) * self.root)[self.rows]
                for y in weak.directions
            ]
        )
        # B y is W^(−½) times these, and `_solve_rest` takes W^(−½)r for r, and gives W^(−½)B⁻¹r.
        unscale = self.block.unscale
        steps = self._solve_rest(weak, 1.0, images * unscale**2) / unscale
        steps = _remove(_deflated(self.block, weak.directions).null, self.block, steps)
        return weak._replace(directions=_orthonormal(weak.directions - steps))

    def adjust(self, power: float, least: float, right: Matrix) -> tuple[Matrix, Matrix]:
        """Return the adjusted rows of `right`, and a basis of the singular directions."""
        weak = _find_weak(self.block, least)
        singular = self._singular(weak.directions)
        if power == 0:
            return right - right @ singular.T @ singular, singular
        if len(singular) == len(weak.directions):
            return self._solve_rest(weak, power, right), singular

        check_direct(len(weak.directions), len(self.root), len(self.block.linking.dense))
        weak = self._sharpened(weak)
        singular = self._singular(weak.directions)
        spreads = np.array([self._from_all_errors(y) for y in weak.directions])
        _, roots, turn = np.linalg.svd(triangle(spreads))
        regular = slice(len(roots) - len(singular))
        directions, unscale = turn[regular] @ weak.directions, self.block.unscale
        along = (right / unscale) @ directions.T * roots[regular] ** (-2 * power)
        weak_part = _remove(self.block.nested, self.block, along @ directions * unscale)
        return self._solve_rest(weak, power, right) + weak_part, singular
