"""How many of the further factors' columns are not redundant. It does not depend on the weights."""

from collections.abc import Sequence

import numpy as np

from fastsandwich.arrays import ONE
from fastsandwich.errors import warn
from fastsandwich.estimation.effects.factor import Absorbed, make_factor, side_by_side
from fastsandwich.estimation.effects.schur import Schur, make_schur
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
    if unweighted is None:
        # Unequal weights would bring true eigenvalues down among the zeros.
        dummies = side_by_side([make_factor(absorbed, ONE) for absorbed in further])
        unweighted = make_schur(make_factor(largest, ONE), dummies)
    return int(np.count_nonzero(np.linalg.eigvalsh(unweighted.matrix()) > _REDUNDANT))
