"""A Rademacher wild bootstrap for each replication of a simulation.

With multipliers v, δ = Σ v_s z_s and cluster s adds (v_s c_s − b_s'δ)² to the variance. As
v_s² = 1, a draw depends on v through 2k + 1 linear forms alone.
"""

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.clusters import segment_sums
from fastsandwich.kernels.dense import add_gram, mirror
from fastsandwich.kernels.wild import rademacher_forms

# A squared t* within this share of the observed one is a tie: rounding stays below it out to _FAR.
_TIE = 1e-8
# An interval that reaches this many standard errors counts as unbounded.
_FAR = 4096.0
_BISECTIONS = 20


@kernel
def draw_moments(
    q: Matrix, w: Matrix, a: Matrix, u: Matrix, starts: Codes, key: int, every: bool, out: Matrix
) -> None:
    """Fill out[r] with each draw's numerator and variance, from the residuals u[r, 0].

    With a second vector the residuals are u[r, 0] + x u[r, 1]. The rows of out[r] are then the
    numerator's coefficients of 1 and x, and the variance's of 1, 2x and x². Each
    replication has draws of its own, unless `every` sign pattern is enumerated.
    """
    k, m, n_clusters, draws = q.shape[1], u.shape[1], len(starts) - 1, out.shape[2]
    b, c, gram = np.empty((k, n_clusters)), np.empty((m, n_clusters)), np.empty((k, k))
    width = 2 * k + 1
    forms, sums = np.empty((width, n_clusters)), np.empty((m, width, draws))
    by_cluster, by_draw = np.empty((n_clusters, width)), np.empty((draws, width))
    for r in range(len(u)):
        g = min(r, len(q) - 1)
        if r == g:
            segment_sums(q[g], a[g], starts, b)
            gram.fill(0.0)
            add_gram(b, n_clusters, gram)
            mirror(gram)
        segment_sums(u[r], a[g], starts, c)
        for e in range(m):
            segment_sums(q[g], u[r, e], starts, forms[:k])
            segment_sums(w[g : g + 1], u[r, e], starts, forms[2 * k :])
            for j in range(k):
                for s in range(n_clusters):
                    forms[k + j, s] = c[e, s] * b[j, s]
            for j in range(width):
                for s in range(n_clusters):
                    by_cluster[s, j] = forms[j, s]
            by_draw.fill(0.0)
            rademacher_forms(by_cluster, key, 0 if every else r * draws, every, by_draw)
            for j in range(width):
                for d in range(draws):
                    sums[e, j, d] = by_draw[d, j]
            for d in range(draws):
                out[r, e, d] = sums[e, 2 * k, d]
            for f in range(e + 1):
                target, total, one, other = out[r, m + e + f], 0.0, sums[e], sums[f]
                for s in range(n_clusters):
                    total += c[e, s] * c[f, s]
                target.fill(total)
                for j in range(k):
                    for d in range(draws):
                        target[d] -= one[k + j, d] * other[j, d] + other[k + j, d] * one[j, d]
                    for i in range(k):
                        entry = gram[i, j]
                        for d in range(draws):
                            target[d] += entry * one[i, d] * other[j, d]


@kernel
def _accepts(moments: Matrix, x: float, se: float, needed: int) -> bool:
    """Return whether enough draws have |t*| beyond |x| / se, for the null value β̂ − x."""
    bar, count = (x / se) ** 2 * (1 + _TIE), 0
    for d in range(moments.shape[1]):
        top = moments[0, d] + x * moments[1, d]
        count += top * top > bar * (moments[2, d] + x * (2 * moments[3, d] + x * moments[4, d]))
    return count >= needed


@kernel
def invert_tests(moments: Matrix, estimates: Vector, se: Vector, needed: int, out: Matrix) -> None:
    """Set each column of `out` to whether the null 0 is accepted, and half the interval's width.

    Each end is bracketed outward from the estimate.
    """
    for r in range(len(se)):
        out[0, r], out[1, r] = _accepts(moments[r], estimates[r], se[r], needed), 0.0
        for side in (-se[r], se[r]):
            low, high = 0.0, 2.0
            while high < _FAR and _accepts(moments[r], high * side, se[r], needed):
                low, high = high, 2 * high
            if high >= _FAR:
                out[1, r] = np.inf
                break
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                if _accepts(moments[r], middle * side, se[r], needed):
                    low = middle
                else:
                    high = middle
            out[1, r] += (low + high) / 4 * se[r]
