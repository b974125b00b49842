"""The wild bootstrap by its definition, in 60 digits: make each sample, and fit it afresh.

It shares no code with the package. Matrices are NumPy arrays of `Decimal`.
"""

import decimal
import itertools
from decimal import Decimal
from typing import NamedTuple

import numpy as np

DIGITS = decimal.Context(prec=60)
# Far above the rounding of 60 digits, and far below anything that doubles can express.
NOTHING = Decimal("1e-40")
exact = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])


def identity(n):
    return exact(np.eye(n))


def orthonormal_basis(columns):
    """Gram-Schmidt; a column that the earlier ones span is passed over."""
    basis = []
    for column in columns.T:
        rest = column
        for earlier in basis:
            rest = rest - (earlier @ rest) * earlier
        if rest @ rest > NOTHING * (column @ column):
            basis.append(rest / (rest @ rest).sqrt())
    return np.array(basis, dtype=object).reshape(len(basis), len(columns)).T


def eigen(matrix):
    """The eigenvalues and eigenvectors of a symmetric matrix, by Jacobi's rotations."""
    a, vectors = matrix.copy(), identity(len(matrix))
    pairs = list(itertools.combinations(range(len(a)), 2))
    negligible = abs(a).max() * Decimal("1e-57")
    while any(abs(a[i, j]) > negligible for i, j in pairs):
        for i, j in pairs:
            if abs(a[i, j]) <= negligible:
                continue
            ratio = (a[j, j] - a[i, i]) / (2 * a[i, j])
            tangent = Decimal(1).copy_sign(ratio) / (abs(ratio) + (ratio**2 + 1).sqrt())
            cosine = 1 / (tangent**2 + 1).sqrt()
            rotation = np.array([[1, tangent], [-tangent, 1]]) * cosine
            a[:, [i, j]] = a[:, [i, j]] @ rotation
            a[[i, j]] = rotation.T @ a[[i, j]]
            vectors[:, [i, j]] = vectors[:, [i, j]] @ rotation
    return a.diagonal(), vectors


class Statistics(NamedTuple):
    """t or F for each sample, and the smallest standard error that went into it."""

    values: np.ndarray
    errors: np.ndarray


class Regression:
    """Weighted least squares on X and the dummies. Without `cluster`, each row is a cluster."""

    def __init__(self, y, X, dummies, cluster, weights, weight_type, vcov, unnested_rank):
        n = len(y)
        if weight_type == "frequency":
            n = int(weights.sum())
        if weight_type == "frequency" and cluster is None:
            rows = np.repeat(np.arange(len(y)), weights.astype(int))
            y, X, dummies, weights = y[rows], X[rows], dummies[rows], np.ones(n)
        self.codes = np.arange(len(y)) if cluster is None else cluster
        self.groups = [np.flatnonzero(self.codes == s) for s in range(self.codes.max() + 1)]
        self.smallest_gap = 1.0  # of the eigenvalues of I − P_ss that were not zero

        # From here on the rows are scaled by √w.
        root = np.sqrt(exact(weights))
        self.y = exact(y) * root
        X, dummies = exact(X) * root[:, None], exact(dummies) * root[:, None]
        self.basis = orthonormal_basis(np.hstack([dummies, X]))
        own = self.basis[:, -X.shape[1] :]
        self.L = self._power(X.T @ own @ own.T @ X, 1, gaps=False) @ X.T @ own @ own.T  # β̂ = Ly
        self.M = identity(len(y)) - self.basis @ self.basis.T  # û = My

        g, k = len(self.groups), self.basis.shape[1]
        scale = {
            "HC1": n / (n - k),
            "CR1": g / (g - 1),
            "CR1S": g / (g - 1) * (n - 1) / (n - k),
            "CRV1": g / (g - 1) * (n - 1) / (n - (unnested_rank or k)),
            "CV3": (g - 1) / g,
        }.get(vcov, 1)
        self.adjusted = np.empty_like(self.L)  # a cluster's scores are adjusted[:, s] @ û[s]
        for s in self.groups:
            adjustment = self._adjustment(vcov, s, root if weight_type == "sampling" else None)
            self.adjusted[:, s] = self.L[:, s] @ adjustment * Decimal(scale).sqrt()

    def _power(self, matrix, power, gaps=True):
        """matrix^(−power), on the directions where it is not zero."""
        values, vectors = eigen(matrix)
        kept = values > NOTHING
        if gaps:
            self.smallest_gap = min([self.smallest_gap, *map(float, values[kept])])
        return vectors[:, kept] * values[kept] ** -Decimal(power) @ vectors[:, kept].T

    def _adjustment(self, vcov, s, sampling_root):
        block = self.M[np.ix_(s, s)]
        ratios = 1 - self.M.diagonal().astype(float)
        ratios /= ratios.mean()
        ratio = ratios[s[0]]
        power = {
            **dict.fromkeys(["HC2", "CR2"], 0.5),
            **dict.fromkeys(["HC3", "CR3", "CV3"], 1),
            "HC4": min(ratio, 4) / 2,
            "HC4m": (min(ratio, 1) + min(ratio, 1.5)) / 2,
            "HC5": min(ratio, max(4, 0.7 * ratios.max())) / 4,
        }.get(vcov, 0)
        adjustment = self._power(block, power)
        if sampling_root is None or vcov not in ("HC2", "CR2"):
            return adjustment
        root = sampling_root[s]
        unscaled = self.M[s] * sampling_root / root[:, None]
        return root[:, None] * self._power(unscaled @ unscaled.T, 0.5) / root

    def statistics(self, samples, contrasts, centre):
        """Fit each row of `samples`, and test contrasts · β = centre."""
        misses = samples @ (contrasts @ self.L).T - centre
        residuals = samples - samples @ self.basis @ self.basis.T
        adjusted = contrasts @ self.adjusted
        scores = np.stack([residuals[:, s] @ adjusted[:, s].T for s in self.groups], axis=2)
        return Statistics(*np.array(list(map(_statistic, misses, scores)), dtype=float).T)

    def observed(self, contrasts, nulls):
        return self.statistics(self.y[None], exact(contrasts), exact(nulls)).values[0]

    def bootstrap(self, contrasts, impose_null, jackknife):
        """Return the function from the null values and the multipliers to the draws."""
        contrasts = exact(contrasts)
        estimators = contrasts @ self.L
        # Imposing the null moves the fitted values by `step` times the estimates' misses.
        step = estimators.T @ self._power(estimators @ estimators.T, 1, gaps=False)
        if not impose_null:
            step = 0 * step
        inflations = [
            self._power(self.M[np.ix_(s, s)] + step[s] @ estimators[:, s], 1 if jackknife else 0)
            for s in self.groups
        ]

        def draws(nulls, multipliers):
            errors = self.M @ self.y + step @ (estimators @ self.y - exact(nulls))
            fitted = self.y - errors
            for s, inflation in zip(self.groups, inflations, strict=True):
                errors[s] = inflation @ errors[s]
            samples = fitted + exact(multipliers)[:, self.codes] * errors
            return self.statistics(samples, contrasts, estimators @ fitted)

        return draws


def _statistic(miss, scores):
    values, vectors = eigen(scores @ scores.T)
    turned, least = miss @ vectors, max(values.min(), Decimal(0)).sqrt()
    total = Decimal(0)
    for part, variance in zip(turned, values, strict=True):
        if variance > NOTHING * max(values.max(), NOTHING):
            total += part**2 / variance
        elif abs(part) > NOTHING:
            total = Decimal("inf")
    return (total.sqrt().copy_sign(miss[0]) if len(miss) == 1 else total / len(miss)), least


def _splitmix(state, steps):
    z = (state + steps * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def seeded_multipliers(law, seed, reps, n_clusters):
    """The multipliers that a seed stands for, which no release may change."""
    if law == "rademacher" and 2**n_clusters <= reps:
        return 1.0 - 2 * (np.arange(2**n_clusters)[:, None] >> np.arange(n_clusters) & 1)
    key = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]) >> 1
    streams = [_splitmix(key, draw) for draw in range(reps)]
    if law == "rademacher":
        bits = [
            [_splitmix(z, s // 64 + 1) >> s % 64 & 1 for s in range(n_clusters)] for z in streams
        ]
        return 1.0 - 2 * np.array(bits)
    words = [[_splitmix(z, word + 1) >> 12 for word in range(2 * n_clusters)] for z in streams]
    uniforms = (np.array(words) + 0.5) / 2**52
    first, second = uniforms[:, ::2], uniforms[:, 1::2]
    if law == "normal":
        return np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second)
    if law == "mammen":
        return np.where(first > (5 + 5**0.5) / 10, 1 + 5**0.5, 1 - 5**0.5) / 2
    points = np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * np.repeat([-1, 1], 3)
    return points[(6 * first).astype(int)]
