"""A Rademacher wild bootstrap for each replication of a simulation.

With multipliers v, δ = Σ v_s z_s and cluster s adds (v_s c_s − b_s'δ)² to the variance. As
v_s² = 1, a draw depends on v through 2k + 1 linear forms alone. Bit t of byte signs[c, d] is set
where draw d flips cluster 8c + t.
"""

import numpy as np
from numpy.typing import NDArray

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.clusters import segment_sums
from fastsandwich.kernels.dense import add_gram, mirror

Bytes = NDArray[np.uint8]
# A squared t* within this share of the observed one is a tie.
_TIE = 1e-8
# An interval that reaches this many standard errors counts as unbounded.
_FAR = 4096.0
_BISECTIONS = 20


@kernel
def _signed_sums(forms: Matrix, signs: Bytes, out: Matrix) -> None:
    """Set out[j, d] to Σ_s v_s forms[j, s] for each draw d, eight clusters at a time."""
    table = np.empty(256)
    out.fill(0.0)
    for c in range(len(signs)):
        for j in range(len(forms)):
            part = forms[j, 8 * c : 8 * c + 8]
            table[0] = 0.0
            for t in range(len(part)):
                table[0] += part[t]
            for t in range(8):
                step, filled = (2 * part[t] if t < len(part) else 0.0), table[1 << t :]
                for i in range(1 << t):
                    filled[i] = table[i] - step
            for d in range(signs.shape[1]):
                out[j, d] += table[signs[c, d]]


@kernel
def draw_moments(
    q: Matrix, w: Matrix, a: Matrix, u: Matrix, starts: Codes, signs: Bytes, out: Matrix
) -> None:
    """Fill out[r] with each draw's numerator and variance, from the residuals u[r, 0].

    With a second vector the residuals are u[r, 0] + x u[r, 1]. The rows of out[r] are then the
    numerator's coefficients of 1 and x, and the variance's of 1, 2x and x².
    """
    k, m, n_clusters, draws = q.shape[1], u.shape[1], len(starts) - 1, out.shape[2]
    b, c, gram = np.empty((k, n_clusters)), np.empty((m, n_clusters)), np.empty((k, k))
    forms, sums = np.empty((2 * k + 1, n_clusters)), np.empty((m, 2 * k + 1, draws))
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
            _signed_sums(forms, signs[min(r, len(signs) - 1)], sums[e])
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
