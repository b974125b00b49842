"""Leave-one-cluster-out residuals, for the bootstrap's samples."""

import numpy as np

from fastsandwich import limits
from fastsandwich.arrays import Matrix
from fastsandwich.groups import by_size, sort_rows
from fastsandwich.variance.sandwich import Sandwich, inverse_power


def jackknifed(sandwich: Sandwich, residuals: Matrix, restricted: Matrix) -> Matrix:
    """Return (I − P_ss)⁺ e_s for each row e of `residuals`.

    P is the projection of the model that lacks the orthonormal loadings `restricted`.
    """
    solution, (m, k) = sandwich.solution, restricted.shape
    if not sandwich.clustered:
        h = solution.leverage - np.square(restricted @ solution.q).sum(axis=0)
        copies = 1.0 if sandwich.copies is None else sandwich.copies
        return residuals * inverse_power(1 - h / copies, 1.0)
    free = np.linalg.qr(restricted.T, mode="complete")[0][:, m:] if m else np.eye(k)
    parts = [free.T @ solution.q, solution.full_data[k:-1]]
    if solution.effects and sandwich.crossed:
        limits.RESAMPLING_NUMBERS.check(
            np.prod(solution.effects.largest.shape, dtype=float),
            "Jackknife residuals, with a dummy for each absorbed level that crosses the clusters,",
            "Use residuals='ols'.",
        )
        parts.append(solution.effects.largest.T.toarray())
    basis, out = np.vstack(parts).T, residuals.T.copy()
    order, starts = sort_rows(sandwich.codes, sandwich.n_clusters)
    for positions in by_size(starts) if basis.size else ():
        rows = order[positions]
        frame, roots, _ = np.linalg.svd(basis[rows], full_matrices=False)
        excess = inverse_power(1 - roots**2, 1.0)[..., None] - 1
        out[rows] += frame @ (excess * (frame.transpose(0, 2, 1) @ out[rows]))
    return out.T.copy()
