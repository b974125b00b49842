"""A slow transcription of the papers' formulas, n × n matrices and all.

It shares no code with the package. It is the readable statement of what the kernels compute.
"""

import numpy as np

ROW_ESTIMATORS = ["HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"]
CLUSTER_ESTIMATORS = ["CR0", "CR1", "CR1S", "CR2", "CR3", "CV3"]


def inverse_root(matrix):
    """The symmetric square root of the pseudo-inverse."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T


class Dense:
    """Least squares of y on X. Without `cluster`, each row is a cluster."""

    def __init__(self, y, X, cluster=None, weights=None, weight_type=None):
        labels = np.arange(len(y)) if cluster is None else np.asarray(cluster)
        if weight_type == "frequency":
            rows = np.repeat(np.arange(len(y)), weights.astype(int))
            y, X = y[rows], X[rows]
            labels = np.arange(len(y)) if cluster is None else labels[rows]
        if weight_type == "analytic":
            y, X = y * np.sqrt(weights), X * np.sqrt(weights)[:, None]
        self.n, self.k = X.shape
        self.w = weights if weight_type == "sampling" else np.ones(self.n)
        self.same = labels[:, None] == labels
        self.groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        self.bread = np.linalg.inv(X.T * self.w @ X)
        self.L = self.bread @ X.T * self.w  # β̂ = Ly
        self.P = X @ self.L
        self.M = np.eye(self.n) - self.P  # û = My
        self.coef, self.u, self.h = self.L @ y, self.M @ y, np.diag(self.P)

    def adjustment(self, vcov, rows):
        """A_s, which multiplies the residuals of one cluster."""
        if vcov in ("HC2", "CR2"):
            # Unweighted, M is a projection, and this is (I − P_ss)^(−½).
            return inverse_root(self.M[rows] @ self.M[rows].T)
        if vcov in ("HC3", "CR3", "CV3"):
            return np.linalg.pinv(self.M[np.ix_(rows, rows)], rtol=1e-10)
        ratio = self.n * self.h / self.k
        delta = {
            "HC4": np.minimum(4, ratio),
            "HC4m": np.minimum(1, ratio) + np.minimum(1.5, ratio),
            "HC5": np.minimum(ratio, max(4, 0.7 * ratio.max())) / 2,
        }.get(vcov, np.zeros(self.n))
        return np.diag((1 - self.h[rows]) ** (-delta[rows] / 2))

    def vcov(self, vcov):
        """scale × Σ_s L_s A_s û_s û_s'A_s'L_s'."""
        n, k, g = self.n, self.k, len(self.groups)
        if vcov == "classical":
            return self.w @ self.u**2 / (n - k) * self.bread
        scale = {
            "HC1": n / (n - k),
            "CR1": g / (g - 1),
            "CR1S": g / (g - 1) * (n - 1) / (n - k),
            "CV3": (g - 1) / g,
        }.get(vcov, 1.0)
        z = np.array([self.L[:, s] @ self.adjustment(vcov, s) @ self.u[s] for s in self.groups])
        return scale * z.T @ z

    def se(self, vcov):
        if vcov.startswith("max-"):
            return np.maximum(self.se("classical"), self.se(vcov.removeprefix("max-")))
        return np.sqrt(np.diag(self.vcov(vcov)))

    def omega(self, rule):
        """The errors' covariance that a rule for degrees of freedom assumes."""
        if rule == "BM":
            return np.eye(self.n)
        if rule == "Satterthwaite":
            return np.diag(self.u**2 / (1 - self.h))
        assert rule == "IK"
        pairs = self.same & ~np.eye(self.n, dtype=bool)
        rho = np.outer(self.u, self.u)[pairs].mean() if pairs.any() else 0.0
        return max(np.mean(self.u**2) - rho, 0.0) * np.eye(self.n) + rho * self.same

    def dof(self, vcov, omega):
        """(Σλ)² / Σλ² for each coefficient, over the eigenvalues λ of G'ΩG."""
        blocks = [self.L[:, s] @ self.adjustment(vcov, s) @ self.M[s] for s in self.groups]
        eigenvalues = [np.linalg.eigvalsh(G.T @ omega @ G) for G in np.stack(blocks, axis=2)]
        return np.array([values.sum() ** 2 / (values**2).sum() for values in eigenvalues])
