"""Find the directions that one group of rows fits exactly, however large the absorbed factors are.

Such a direction v has (I − P)_ss v = 0. A contrast's variance lacks at most the share |Q'v|² for
it, and that is at most the largest eigenvalue of Q_s'Q_s. So just the few eigenvectors with a
large eigenvalue are suspects, and each of those is tried with products by I − P alone.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.solution import Solution
from fastsandwich.grams import group_grams
from fastsandwich.groups import Groups, gather

# A term that is zero outside one period has the eigenvalue 1 − 1/T beside the effects of units with
# T rows, so a half at least. An ordinary regressor has the group's share of the weights.
_SUSPECT_SHARE = 0.3
# ... so in a large group a suspect must also have this part of what that share leaves of 1.
_BEYOND_ORDINARY = 0.15
# Such a term's direction lies almost wholly among its group's suspects. They are cleared once
# they hold less than this share of any singular direction, which as a rule takes a few steps.
_CLEARED_SHARE = 0.1
# What is left of a regular direction must be below the square root of `RESTING`, also where the
# block has eigenvalues down to a hundredth.
_TOLERANCE = 1e-8
# These steps resolve eigenvalues down to about 0.0001. What they leave is of little more use to a
# variance than a singular direction, and counts as one if it is a large share.
_MOST_STEPS = 300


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


def _suspects(solution: Solution, groups: Groups) -> Iterator[_Suspects]:
    q, constant = solution.q, solution.weights.constant
    candidates = _candidates(q, groups)
    if candidates.count == 1:
        return
    weights = candidates.total(constant, constant)
    ordinary = weights / weights.sum()
    least = np.maximum(_SUSPECT_SHARE, ordinary + _BEYOND_ORDINARY * (1 - ordinary))
    for s, gram in enumerate(group_grams(q, len(q), candidates)[:-1]):
        shares, axes = np.linalg.eigh(gram)
        if (large := shares >= least[s]).any():
            loadings = axes[:, large] / np.sqrt(shares[large])
            yield _Suspects(np.flatnonzero(candidates.codes == s), loadings.T)


def _singular_part(block: Callable[[Vector], Vector], suspect: Vector, least: float) -> Vector:
    """Return a unit vector's part in the block's null space; zeros if its share is below `least`.

    Conjugate gradients take steps in the block's range, so what they leave bounds that part.
    SciPy's `cg` cannot stop on that bound.
    """
    left, image = suspect.copy(), block(suspect)
    direction, squares = image.copy(), image @ image
    for _ in range(_MOST_STEPS):
        if squares <= _TOLERANCE**2:
            return left
        turned = block(direction)
        step = squares / (direction @ turned)
        left -= step * direction
        if not left @ left >= least:
            break
        image -= step * turned
        before, squares = squares, image @ image
        direction = image + squares / before * direction
    return left if left @ left >= _CLEARED_SHARE else np.zeros_like(left)


def _lost_in_group(solution: Solution, suspects: _Suspects) -> Matrix:
    """Return Σ Q'vv'Q over the suspects, where v is one's part in the null space of (I − P)_ss."""
    rows, loadings = suspects
    own = gather(solution.q, rows)

    def residual(v: Vector) -> Vector:
        column = np.zeros(len(solution.residuals))
        column[rows] = v
        if solution.effects:
            solution.effects.remove(column)
        return np.asarray(column[rows] - (own @ v) @ own)

    least = _CLEARED_SHARE / len(loadings)
    singular = np.array([own @ _singular_part(residual, each @ own, least) for each in loadings])
    return np.asarray(singular.T @ singular)


def lost_in_suspects(solution: Solution, groups: Groups) -> Matrix:
    """Return a sandwich's `lost`, for the singular directions that the suspects have a part in."""
    k = len(solution.q)
    with threads.serial_blas():
        parts = threads.run(partial(_lost_in_group, solution), list(_suspects(solution, groups)))
    return sum(parts, np.zeros((k, k)))
