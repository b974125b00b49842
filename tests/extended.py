"""The n × n formulas in extended precision, for designs on which doubles lose their digits.

It shares no code with the package. NumPy's linear algebra has no long doubles, so the two
factorisations are written out. Nothing here is squared before it is factorised.
"""

from itertools import combinations

import numpy as np

LONG = np.longdouble
EXTENDED = np.finfo(LONG).eps < 1e-18
SINGULAR = 1e-11
POWERS = {"HC2": 0.5, "CR2": 0.5, "HC3": 1, "CR3": 1, "CV3": 1}


def orthonormalise(X):
    """Return Q and T with Q = XT, by Gram-Schmidt three times over."""
    Q, T = np.array(X, LONG), np.eye(X.shape[1], dtype=LONG)
    for j in range(X.shape[1]):
        for _ in range(3):
            shares = Q[:, :j].T @ Q[:, j]
            Q[:, j] -= Q[:, :j] @ shares
            T[:, j] -= T[:, :j] @ shares
        length = np.sqrt(Q[:, j] @ Q[:, j])
        Q[:, j] /= length
        T[:, j] /= length
    return Q, T


def left_singular(A):
    """Return A's singular values, ascending, and its left vectors as rows, by Jacobi's method."""
    A, Y = A.copy(), np.eye(len(A), dtype=LONG)
    for _ in range(40):
        turned = False
        for i, j in combinations(range(len(A)), 2):
            a, b, c = A[i] @ A[i], A[j] @ A[j], A[i] @ A[j]
            if c * c <= 1e-36 * a * b or min(a, b) < 1e-60:
                continue
            turned, zeta = True, (b - a) / (2 * c)
            tangent = np.copysign(LONG(1), zeta) / (abs(zeta) + np.sqrt(1 + zeta * zeta))
            rotation = np.array([[1, -tangent], [tangent, 1]]) / np.sqrt(1 + tangent * tangent)
            A[[i, j]], Y[[i, j]] = rotation @ A[[i, j]], rotation @ Y[[i, j]]
        if not turned:
            break
    values = np.sqrt((A * A).sum(axis=1))
    return np.sort(values), Y[np.argsort(values)]


def independent(X):
    """Return the columns that the earlier ones do not span."""
    kept = []
    for j in range(X.shape[1]):
        columns = X[:, [*kept, j]]
        lengths = np.linalg.norm(columns, axis=0)
        if lengths.all() and np.linalg.matrix_rank(columns / lengths, 1e-11) > len(kept):
            kept.append(j)
    return X[:, kept]


class Extended:
    """Least squares of y on the effects' columns and X. Results are for X's coefficients."""

    def __init__(self, y, X, effects, cluster=None, weights=None, weight_type=None):
        self.rows = np.arange(len(y))
        if weight_type == "frequency":
            self.rows, weights = np.repeat(self.rows, weights.astype(int)), None
        design = np.hstack([independent(effects), X])[self.rows]
        self.n, self.k = design.shape
        self.root = np.sqrt(np.ones(self.n, LONG) if weights is None else weights.astype(LONG))
        self.sampling = weight_type == "sampling"
        labels = np.arange(self.n) if cluster is None else cluster[self.rows]
        self.same = labels[:, None] == labels
        self.groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]

        # Everything below is on rows scaled by √w.
        Q, T = orthonormalise(design * self.root[:, None])
        self.L = (T @ Q.T)[-X.shape[1] :]  # β̂ = Ly
        once = np.eye(self.n, dtype=LONG) - Q @ Q.T
        self.M = once - Q @ (Q.T @ once)  # û = My
        scaled = y[self.rows] * self.root
        self.coef, self.u = self.L @ scaled, self.M @ (self.M @ scaled)
        self.blocks = [left_singular(self.M[s]) for s in self.groups]
        self.gaps = np.concatenate([values**2 for values, _ in self.blocks])
        self._spreads = {}

    def _powers(self, vcov):
        ratio = self.n * (1 - self.gaps) / self.k
        by_row = {
            "HC4": np.minimum(4, ratio) / 2,
            "HC4m": (np.minimum(1, ratio) + np.minimum(1.5, ratio)) / 2,
            "HC5": np.minimum(ratio, max(4, 0.7 * ratio.max())) / 4,
        }
        return by_row.get(vcov, np.full(len(self.groups), POWERS.get(vcov, 0)))

    def spread(self, vcov):
        """G[c, s] = (I − P) a_s for coefficient c: the score of cluster s is G[c, s] · û."""
        if vcov not in self._spreads:
            parts = []
            for s, (values, Y), power in zip(
                self.groups, self.blocks, self._powers(vcov), strict=True
            ):
                singular = np.count_nonzero(values**2 < SINGULAR)
                root = np.ones(len(s), LONG)
                if self.sampling and POWERS.get(vcov) == 0.5:
                    # The unscaled residuals' covariance under errors of unit variance.
                    root = self.root[s]
                    values, Y = left_singular(self.M[s] * self.root / root[:, None])
                values, Y = values[singular:], Y[singular:]
                a = (self.L[:, s] * root) @ Y.T * values ** (-2 * power) @ Y / root
                parts.append(a @ self.M[s] @ self.M)
            self._spreads[vcov] = np.stack(parts, axis=1)
        return self._spreads[vcov]

    def vcov(self, vcov):
        n, k, g = self.n, self.k, len(self.groups)
        if vcov == "classical":
            return self.u @ self.u / (n - k) * self.L @ self.L.T
        scale = {
            "HC1": n / (n - k),
            "CR1": g / (g - 1),
            "CR1S": g / (g - 1) * (n - 1) / (n - k),
            "CV3": (g - 1) / g,
        }
        scores = self.spread(vcov) @ self.u
        return scale.get(vcov, 1) * scores @ scores.T

    def omega(self, rule):
        """The scaled errors' covariance under a rule, or under a pair of known variances."""
        working = self.root if self.sampling else np.ones(self.n, LONG)
        if rule == "BM":
            return np.diag(working**2)
        if rule == "Satterthwaite":
            return np.diag(self.u**2 / np.where(self.gaps < SINGULAR, np.inf, self.gaps))
        if rule == "IK":
            u, pairs = self.u / working, self.same & ~np.eye(self.n, dtype=bool)
            rho = np.outer(u, u)[pairs].mean() if pairs.any() else 0
            own = max(np.mean(u**2) - rho, 0) * np.eye(self.n)
            return np.outer(working, working) * (own + rho * self.same)
        variance, shared = rule
        return np.outer(self.root, self.root) * (np.diag(variance[self.rows]) + shared * self.same)

    def dof(self, vcov, rule):
        omega = self.omega(rule)
        return np.array([np.trace(T) ** 2 / (T * T).sum() for T in self._t(vcov, omega)])

    def _t(self, vcov, omega):
        return [G @ omega @ G.T for G in self.spread(vcov)]

    def wald(self, vcov, terms):
        """Return W for the hypothesis that these coefficients are zero."""
        whitener = _whitener(self.vcov(vcov)[np.ix_(terms, terms)])
        return np.square(whitener @ self.coef[terms]).sum()

    def wishart_dof(self, vcov, rule, terms):
        """Return HTZ's η."""
        G, omega, q = self.spread(vcov)[terms], self.omega(rule), len(terms)
        mean = np.einsum("csi,dsi->cd", G @ omega, G)
        G = np.einsum("cd,dsi->csi", _whitener(mean), G)
        T = np.einsum("csi,dti->cdst", G @ omega, G)
        variance = np.einsum("cdst,dcst", T, T) + np.einsum("ccst,ddst", T, T)
        return q * (q + 1) / variance


def _whitener(V):
    """Return the inverse of V's Cholesky factor."""
    W = np.eye(len(V), dtype=LONG)
    for j in range(len(V)):
        W[j] -= (W[:j] @ V @ W[j]) @ W[:j]
        W[j] /= np.sqrt(W[j] @ V @ W[j])
    return W
