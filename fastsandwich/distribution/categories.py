"""The variance of a joint test's sandwich, for unclustered rows with hundreds of dummies.

With the dummies as a factor, row i of level g has just the few entries z_i = (u_i, f_i). Both P_ij
and the contrasts' a_i'a_j are bilinear in them, so Σ_ij (a_i'a_j)² P_ij² needs of the rows only
each level's fourth moments of z. Pairs of contrasts would take a pass each.
"""

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix
from fastsandwich.estimation.projection import Projection
from fastsandwich.grams import group_grams
from fastsandwich.variance.rows import RowSandwich


def operations(projection: Projection) -> float:
    """Return about how many operations `variance` takes."""
    assert projection.crossing is not None
    pairs, k = (projection.width + 1) ** 2 / 2, projection.crossing.size
    return float(projection.q.shape[1] * (pairs**2 + 4 * k * k) + 2 * pairs * k**3)


def variance(sandwich: RowSandwich, projection: Projection, loadings: Matrix) -> float:
    """Return Σ_cd Var V_cd for Ω = I, where `projection` has the dummies as its factor."""
    assert projection.crossing is not None
    (term,), width = projection.crossing.terms, projection.width
    first, second = np.triu_indices(width + 1)
    entry = np.empty((width + 1, width + 1), dtype=np.int64)
    entry[first, second] = entry[second, first] = np.arange(len(first))

    def products(rows: Codes | slice) -> Matrix:
        z = np.vstack([projection.at(rows), term.at(rows)])
        return np.asarray(z[first] * z[second] * sandwich.score_factors[rows])

    with threads.serial_blas():
        # moments[g, ab] is Σ f_i² z_ia z_ib z_i z_i' over level g, where a_i = f_i lift z_i.
        moments = group_grams(products, len(first), term.levels)[:, :, entry]
        plain = loadings @ sandwich.solution.q
        lift = np.hstack([plain @ projection.q.T, [term.sums(row) for row in plain]])
        metric = lift.T @ lift

        def across_levels(ab: int) -> float:
            """Return |Σ_i u_ia u_ib a_i a_i'|² over all the rows."""
            by_level = moments[:, ab]
            dense, border = by_level[:, :-1, :-1].sum(axis=0), by_level[:, -1, :-1]
            on_dense, on_levels = metric[:, :width], metric[:, width:]
            product = np.hstack(
                [
                    on_dense @ dense + on_levels @ border,
                    on_dense @ border.T + on_levels * by_level[:, -1, -1],
                ]
            )
            return float(np.sum(product * product.T)) * (1 if first[ab] == second[ab] else 2)

        total = sum(threads.run(across_levels, np.flatnonzero(second < width).tolist(), "sums"))

        # The dummies add to P_ij within a level alone: 2 f_i f_j u_i'u_j + f_i² f_j² to its square.
        places = np.column_stack(
            [
                np.tile(np.arange(width), (term.levels.count, 1)),
                width + np.arange(term.levels.count),
            ]
        )
        own_metric = metric[places[:, :, None], places[:, None, :]]
        product = own_metric[:, None] @ moments[:, entry[-1]]
        total += np.einsum("gaij,gaji,a->", product, product, [2.0] * width + [1.0])

    # That counted each row with itself as h², where M_ii² is (1 − h)².
    size = np.square(plain * sandwich.score_factors).sum(axis=0)
    total += np.sum(sandwich.copies * size**2 * (1 - 2 * sandwich.solution.row_leverage))
    return 2 * float(total)
