"""Loops over the replications of a simulation, which run along the first axis.

An array of length one along that axis is shared by all of them. Rows are sorted by cluster.
"""

import math

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.clusters import segment_sums
from fastsandwich.kernels.dense import add_gram, mirror
from fastsandwich.kernels.factor import orthogonalise, triangularise


@kernel
def factor_each(x: Matrix, r: Matrix) -> None:
    """Overwrite each design in `x`, shape (m, k, n), with its Q, and fold its R into `r`."""
    for i in range(len(x)):
        triangularise(x[i], 0, x.shape[2], r[i])
        orthogonalise(x[i], 0, x.shape[2], r[i])


@kernel
def residualise(q: Matrix, w: Matrix, y: Matrix, estimates: Vector) -> None:
    """Set each estimate to w'y, and overwrite y with its residual on Q."""
    n = y.shape[1]
    for r in range(len(y)):
        g, total = min(r, len(q) - 1), 0.0
        for i in range(n):
            total += w[g, i] * y[r, i]
        estimates[r] = total
        for j in range(q.shape[1]):
            total = 0.0
            for i in range(n):
                total += q[g, j, i] * y[r, i]
            for i in range(n):
                y[r, i] -= total * q[g, j, i]


@kernel
def squared_scores(a: Matrix, u: Matrix, starts: Codes, out: Vector) -> None:
    """Set each entry of `out` to Σ_s (a_s'u_s)²."""
    n_clusters = len(starts) - 1
    scores = np.empty((1, n_clusters))
    for r in range(len(u)):
        g, total = min(r, len(a) - 1), 0.0
        if n_clusters == u.shape[1]:
            for i in range(n_clusters):
                total += (a[g, i] * u[r, i]) ** 2
        else:
            segment_sums(a[g : g + 1], u[r], starts, scores)
            for s in range(n_clusters):
                total += scores[0, s] ** 2
        out[r] = total


@kernel
def _off_diagonal(x: Matrix, heavy_above: float, gram: Matrix) -> float:
    """Return Σ (b_s'c_t + c_s'b_t)² over s ≠ t, where x stacks B on C. It is overwritten."""
    k, n_clusters, total = len(x) // 2, x.shape[1], 0.0
    for s in range(n_clusters):
        bb = cc = bc = 0.0
        for j in range(k):
            bb += x[j, s] ** 2
            cc += x[k + j, s] ** 2
            bc += x[j, s] * x[k + j, s]
        if bb * cc <= heavy_above:
            total -= 4 * bc * bc
            continue
        # This cluster would cancel in the expansion: take its row directly, then remove it.
        for t in range(n_clusters):
            entry = 0.0
            for j in range(k):
                entry += x[j, s] * x[k + j, t] + x[k + j, s] * x[j, t]
            total += 2 * entry * entry if t != s else 0.0
        for j in range(2 * k):
            x[j, s] = 0.0
    gram.fill(0.0)
    add_gram(x, 0, n_clusters, gram)
    mirror(gram)
    for i in range(k):
        for j in range(k):
            total += 2 * (gram[i, j] * gram[k + i, k + j] + gram[i, k + j] * gram[j, k + i])
    return total


@kernel
def traces_each(
    q: Matrix, a: Matrix, variance: Matrix, z: Vector, starts: Codes, cancels: float, out: Matrix
) -> None:
    """Set each column of `out` to tr(T) and tr(T²), for Ω = diag(variance) + z_s z_s'.

    T = diag(α) − BC' − CB', with α_s = a_s'Ωa_s, b_s = Q_s'a_s, c_s = Q_s'Ωa_s − Q'ΩQ b_s / 2.
    """
    k, n, n_clusters = q.shape[1], q.shape[2], len(starts) - 1
    x, reach = np.empty((2 * k, n_clusters)), np.empty((k, n_clusters))
    alpha, weighted = np.empty((1, n_clusters)), np.empty(n)
    middle, gram = np.empty((k, k)), np.empty((2 * k, 2 * k))
    for r in range(out.shape[1]):
        g, v = min(r, len(q) - 1), min(r, len(variance) - 1)
        segment_sums(a[g : g + 1], z, starts, alpha)
        for s in range(n_clusters):
            for i in range(starts[s], starts[s + 1]):
                weighted[i] = variance[v, i] * a[g, i] + alpha[0, s] * z[i]
        segment_sums(a[g : g + 1], weighted, starts, alpha)
        segment_sums(q[g], a[g], starts, x[:k])
        segment_sums(q[g], weighted, starts, x[k:])
        segment_sums(q[g], z, starts, reach)
        middle.fill(0.0)
        add_gram(reach, 0, n_clusters, middle)
        mirror(middle)
        for j in range(k):
            for c in range(k):
                total = middle[j, c]
                for i in range(n):
                    total += q[g, j, i] * q[g, c, i] * variance[v, i]
                for s in range(n_clusters):
                    x[k + j, s] -= 0.5 * total * x[c, s]
        trace = squares = 0.0
        for s in range(n_clusters):
            entry = alpha[0, s]
            for j in range(k):
                entry -= 2 * x[j, s] * x[k + j, s]
            trace += entry
            squares += entry * entry
        out[0, r] = trace
        out[1, r] = squares + _off_diagonal(x, math.pow(cancels, 2) * squares / 4, gram)
