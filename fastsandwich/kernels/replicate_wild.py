"""A Rademacher wild bootstrap for each replication of a simulation.

With multipliers v, δ = Σ v_s z_s and cluster s adds (v_s c_s − b_s'δ)² to the variance. As
v_s² = 1, the variance is Σ c_s² + δ·η with η = B'Bδ − 2 Σ v_s c_s b_s: 2k linear forms in v.
"""

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.clusters import segment_sums
from fastsandwich.kernels.dense import add_gram, mirror
from fastsandwich.kernels.lanes import LANES
from fastsandwich.kernels.wild import rademacher_forms

# A squared t* within this share of the observed one is a tie: rounding stays below it out to _FAR.
_TIE = 1e-8
# An interval that reaches this many standard errors counts as unbounded.
_FAR = 4096.0
_BISECTIONS = 20


@kernel
def _combine(
    x: Matrix, other: Matrix, loading: Vector, total: float, numerator: Vector, product: Vector
) -> None:
    """From each draw's (δ, η) for two residual vectors, fill l'δ and their scores' product."""
    k = len(loading)
    for d in range(len(x)):
        top = both = 0.0
        for j in range(k):
            eta = np.uint64(k + j)
            top += loading[j] * x[d, j]
            both += x[d, j] * other[d, eta] + other[d, j] * x[d, eta]
        numerator[d], product[d] = top, total + both / 2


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
    z, loading, width = np.empty((k, n_clusters)), np.empty(k), -(-2 * k // LANES) * LANES
    forms, x = np.zeros((n_clusters, width)), np.empty((m, draws, width))
    for r in range(len(u)):
        g = min(r, len(q) - 1)
        if r == g:
            segment_sums(q[g], a[g], starts, b)
            gram.fill(0.0)
            add_gram(b, n_clusters, gram)
            mirror(gram)
            for j in range(k):
                loading[j] = 0.0
                for i in range(q.shape[2]):
                    loading[j] += q[g, j, i] * w[g, i]
        segment_sums(u[r], a[g], starts, c)
        for e in range(m):
            segment_sums(q[g], u[r, e], starts, z)
            for s in range(n_clusters):
                for j in range(k):
                    eta = -2 * c[e, s] * b[j, s]
                    for i in range(k):
                        eta += gram[j, i] * z[i, s]
                    forms[s, j], forms[s, k + j] = z[j, s], eta
            rademacher_forms(forms, key, 0 if every else r * draws, every, x[e])
            for f in range(e + 1):
                total = 0.0
                for s in range(n_clusters):
                    total += c[e, s] * c[f, s]
                _combine(x[e], x[f], loading, total, out[r, e], out[r, m + e + f])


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
