"""Find the directions that one group of rows fits exactly, however large the absorbed factors are.

Such a direction v has (I − P)_ss v = 0. A contrast's variance lacks at most the share |Q'v|² for
it, and that is at most the largest eigenvalue of Q_s'Q_s. So just the few eigenvectors with a
large eigenvalue are suspects, and each of those is tried with products by I − P alone.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.solution import Solution
from fastsandwich.grams import group_grams
from fastsandwich.groups import Groups, gather

# A term that is zero outside one period has the eigenvalue 1 − 1/T beside the effects of units with
# T rows, so a half at least. An ordinary regressor has 1/T, and is no suspect from T = 4 up.
_SUSPECT_SHARE = 0.3
# Such a term's direction lies almost wholly among its group's suspects. One product clears them
# if it shows that they hold less than this share of any singular direction.
_CLEARED_SHARE = 0.1
# What is left of a regular direction must be below the square root of `RESTING`, also where the
# block has eigenvalues down to a hundredth.
_TOLERANCE = 1e-8
# Conjugate gradients take 2 to 20 steps. What they leave after this many is all but singular.
_MOST_STEPS = 100


class _Suspects(NamedTuple):
    """A group's rows, and the loadings l for which the vectors Q_s l are orthonormal suspects."""

    rows: Codes
    loadings: Matrix


def _candidates(q: Matrix, groups: Groups) -> Groups:
    """Return the groups, with those of a small trace as a last one, so that few Grams are held."""
    if groups.count * _SUSPECT_SHARE <= len(q):
        return Groups(groups.codes, groups.count + 1)
    is_large = groups.total(np.einsum("ji,ji->i", q, q)) >= _SUSPECT_SHARE
    # The traces add up to k, which bounds this count.
    count = int(np.count_nonzero(is_large))
    numbers = np.where(is_large, np.cumsum(is_large) - 1, count)
    return Groups(numbers[groups.codes], count + 1)


def _suspects(q: Matrix, groups: Groups) -> Iterator[_Suspects]:
    candidates = _candidates(q, groups)
    if candidates.count == 1:
        return
    for s, gram in enumerate(group_grams(q, len(q), candidates)[:-1]):
        shares, axes = np.linalg.eigh(gram)
        if (large := shares >= _SUSPECT_SHARE).any():
            loadings = axes[:, large] / np.sqrt(shares[large])
            yield _Suspects(np.flatnonzero(candidates.codes == s), loadings.T)


def _lost_in_group(solution: Solution, suspects: _Suspects) -> Matrix:
    """Return Σ Q'vv'Q over the suspects, where v is one's part in the null space of (I − P)_ss."""
    from scipy.sparse.linalg import LinearOperator, cg

    rows, loadings = suspects
    own = gather(solution.q, rows)

    def residual(v: Vector) -> Vector:
        column = np.zeros(len(solution.residuals))
        column[rows] = v
        if solution.effects:
            solution.effects.remove(column)
        return np.asarray(column[rows] - (own @ v) @ own)

    block = LinearOperator((len(rows), len(rows)), residual, dtype=float)
    lost = np.zeros((len(own), len(own)))
    for loading in loadings:
        suspect = loading @ own
        image = residual(suspect)
        # The image lies in the block's range, so the suspect's share along it is regular.
        length = np.linalg.norm(image)
        regular_share = (suspect @ image / length) ** 2 if length > _TOLERANCE else 0.0
        if 1 - regular_share < _CLEARED_SHARE / len(loadings):
            continue
        # From zero the steps stay in that range, so they end at the suspect's regular part.
        regular, _ = cg(block, image, rtol=0.0, atol=_TOLERANCE, maxiter=_MOST_STEPS)
        direction = own @ (suspect - regular)
        lost += np.outer(direction, direction)
    return lost


def lost_in_suspects(solution: Solution, groups: Groups) -> Matrix:
    """Return a sandwich's `lost`, for the singular directions that the suspects have a part in."""
    k = len(solution.q)
    with threads.serial_blas():
        parts = threads.run(partial(_lost_in_group, solution), list(_suspects(solution.q, groups)))
    return sum(parts, np.zeros((k, k)))
