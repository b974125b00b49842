"""Reduce a bootstrap to linear forms in the multipliers.

The draw's errors are v_s e_s. With z_s = U_s'e_s and δ = Σ v_s z_s, a contrast's numerator is
l'δ, and cluster s has the score v_s c_s − b_s'δ, where c_s = a_s'e_s and b_s = U_s'a_s.
"""

from itertools import product

import numpy as np

from fastsandwich.arrays import Matrix
from fastsandwich.errors import FastSandwichError
from fastsandwich.groups import by_size, sort_rows
from fastsandwich.kernels.lanes import LANES
from fastsandwich.variance.sandwich import Sandwich, inverse_power
from fastsandwich.wild.draws import Forms

_MAX_CELLS = 50_000_000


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
        if np.prod(solution.effects.largest.shape, dtype=float) > _MAX_CELLS:
            raise FastSandwichError(
                f"Jackknife residuals are limited to {_MAX_CELLS:,} rows x levels where the "
                "absorbed factor crosses the clusters. Use residuals='ols'."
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


def linear_forms(sandwich: Sandwich, unit: Matrix, errors: Matrix) -> tuple[Forms, Matrix]:
    """Return the forms for one contrast and several errors, or for one error and several contrasts.

    Each combination is a series with one numerator. The variances are the sums of products of
    two series' scores, in the order of `np.tril_indices`, twice over off the diagonal. Also
    returned is each series' natural size, against which a variance is zero up to rounding.
    """
    weights = sandwich.row_weights(unit) * np.sqrt(sandwich.scale)

    def per_copy(sums: Matrix) -> Matrix:
        if sandwich.copies is None:
            return sums
        if sandwich.solution.nobs * (sums.size // len(sums)) > _MAX_CELLS:
            raise FastSandwichError(
                "The unclustered bootstrap draws a multiplier for each of the "
                f"{sandwich.solution.nobs:,} rows that the frequency weights stand for, which is "
                "too many. With so many, use the t test."
            )
        return np.repeat((sums.T / sandwich.copies).T, sandwich.copies.astype(np.int64), axis=0)

    b, z = ([per_copy(sandwich.sums(v)) for v in rows] for rows in (weights, errors))
    series = list(product(range(len(unit)), range(len(errors))))
    c = [per_copy(sandwich.total(weights[i] * errors[j])) for i, j in series]
    blocks = [np.column_stack([z[j][:, : unit.shape[1]] @ unit[i] for i, j in series])]
    sizes = np.square(blocks[0]).sum(axis=0) + np.square(c).sum(axis=1)
    n_clusters, width = z[0].shape
    entries = [(s, t) for s in range(len(series)) for t in range(s + 1)]
    squares, pairs = np.zeros((n_clusters, len(entries))), []

    # With few clusters the scores themselves are the cheaper forms, and nothing cancels.
    direct = n_clusters <= max(2 * width, 16)
    if direct:
        width = n_clusters
        blocks += [np.diag(c[s]) - z[j] @ b[i].T for s, (i, j) in enumerate(series)]
    else:
        blocks += z
    etas: dict[tuple[int, int], int] = {}
    for target, (s, t) in enumerate(entries):
        for first, second in sorted({(s, t), (t, s)}):
            if direct:
                pairs.append((target, first, second))
                continue
            # The product of two scores is v²c c + δ·η, where η = B'Bδ − 2 Σ v c b.
            (i, j), (other_i, other_j) = series[first], series[second]
            squares[:, target] += c[first] * c[second]
            if (i, second) not in etas:
                etas[i, second] = len(blocks) - 1
                blocks.append(z[other_j] @ (b[other_i].T @ b[i]) - 2 * c[second][:, None] * b[i])
            pairs.append((target, j, etas[i, second]))
    offsets = np.array(pairs, dtype=np.int64)
    offsets[:, 1:] = len(series) + width * offsets[:, 1:]
    blocks.append(np.zeros((n_clusters, -sum(block.shape[1] for block in blocks) % LANES)))
    return Forms(np.ascontiguousarray(np.hstack(blocks)), squares, offsets, width), sizes
