"""How many of the further factors' columns are not redundant. It does not depend on the weights."""

from collections.abc import Sequence

import numpy as np

from fastsandwich.arrays import ONE, Matrix
from fastsandwich.errors import FastSandwichError, warn
from fastsandwich.estimation.effects.factor import (
    Absorbed,
    Dummies,
    Factor,
    make_factor,
    side_by_side,
)
from fastsandwich.estimation.effects.schur import Schur, make_schur
from fastsandwich.estimation.factorise import COLLINEAR_TOL
from fastsandwich.groups import connected_sets

# Up to this many further columns, S's eigenvalues take a few seconds at most.
MOST_EXACT_LEVELS = 3_000
# Its diagonal is at most 1, and the rounding of its sums leaves up to 1e-12 in a zero eigenvalue.
_REDUNDANT = 1e-10


def _counted_in_pairs(largest: Absorbed, further: Sequence[Absorbed]) -> int:
    """Count the columns, less an intercept for each connected set with one earlier factor."""
    rank, earlier = 0, [largest]
    for absorbed in further:
        rank += absorbed.size if absorbed.plain else make_factor(absorbed, ONE).rank
        if absorbed.intercepts:
            sets = [connected_sets(e.levels, absorbed.levels) for e in earlier if e.intercepts]
            rank -= max(sets, default=0)
        earlier.append(absorbed)
    return rank


def _unweighted(largest: Absorbed, further: Sequence[Absorbed]) -> tuple[Factor, Dummies]:
    return make_factor(largest, ONE), side_by_side([make_factor(each, ONE) for each in further])


def _check_redundant(largest: Factor, further: Dummies, directions: Matrix) -> None:
    """Raise unless the rows agree that F spans these combinations of the further columns.

    S has the squares of what F leaves, and so cannot tell a little from nothing.
    """
    mixture = directions @ np.random.default_rng(0).choice([-1.0, 1.0], directions.shape[1])
    v = np.zeros(len(largest.levels.codes))
    further.subtract(mixture, v)
    if largest.subtract(largest.sums(v), v) > COLLINEAR_TOL**2:
        raise FastSandwichError(
            "An absorbed slope is nearly, but not exactly, a combination of the other absorbed "
            "effects, and cannot be separated from them accurately. Centre its variable before "
            "taking any power of it, or write the slope as a regressor, as in C(g):t."
        )


def further_rank(largest: Absorbed, further: Sequence[Absorbed], unweighted: Schur | None) -> int:
    """Return the rank of S. `unweighted` is S, if the fit's own is without weights."""
    if largest.plain and len(further) == 1 and further[0].plain:
        return _counted_in_pairs(largest, further)
    if sum(absorbed.size for absorbed in further) > MOST_EXACT_LEVELS:
        warn(
            "With three or more large absorbed factors, or two and slopes, redundant levels are "
            "counted in pairs. k may be slightly too high, which errs toward wider intervals."
        )
        return _counted_in_pairs(largest, further)
    if all(absorbed.plain for absorbed in (largest, *further)):
        schur = unweighted or make_schur(*_unweighted(largest, further))
        return int(np.count_nonzero(np.linalg.eigvalsh(schur.matrix()) > _REDUNDANT))
    factor, dummies = _unweighted(largest, further)
    values, vectors = np.linalg.eigh((unweighted or make_schur(factor, dummies)).matrix())
    _check_redundant(factor, dummies, vectors[:, values <= _REDUNDANT])
    return int(np.count_nonzero(values > _REDUNDANT))
