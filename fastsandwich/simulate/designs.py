"""What a design is, and the three that Imbens and Kolesár (2012) simulate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fastsandwich import limits
from fastsandwich.arrays import Matrix
from fastsandwich.errors import FastSandwichError
from fastsandwich.simulate.checks import not_negative
from fastsandwich.wild.draws import whole


class Sample(NamedTuple):
    """A batch of replications of y = Xβ + errors. No result depends on β, so it is zero.

    x: the regressors, intercept included: (n, k) if fixed, (reps, n, k) if redrawn.
    errors: (reps, n), of mean zero and any distribution.
    clusters: a label for each row, (n,), shared by the batch.
    variance, cluster_variance: the true Ω, as in `KnownErrors`, for the `oracle` dof. The
        variance is a number, (n,) or (reps, n).
    term: the column whose coefficient the intervals are for.

    >>> Sample(np.ones((30, 1)), np.zeros((100, 30))).term
    -1
    """

    x: Matrix
    errors: Matrix
    clusters: ArrayLike | None = None
    variance: ArrayLike | None = None
    cluster_variance: float = 0.0
    term: int = -1


class Design(Protocol):
    """Anything that draws batches of replications."""

    def draw(self, rng: np.random.Generator, reps: int) -> Sample:
        """Return `reps` replications, with all randomness from `rng`. Threads call it at once."""


def _check_rows(n: int) -> None:
    # A replication holds the intercept, the regressor, the errors and their variances.
    limits.RESAMPLING_NUMBERS.check(4 * n, "One sample of this design", "Ask for fewer rows.")


def _with_intercept(x: Matrix) -> Matrix:
    return np.stack([np.ones_like(x), x], axis=-2).swapaxes(-1, -2)


@dataclass(frozen=True)
class AngristPischke:
    """Two groups with their own variances."""

    n0: int
    n1: int
    sigma0: float

    def draw(self, rng: np.random.Generator, reps: int) -> Sample:
        x = np.repeat([0.0, 1.0], [self.n0, self.n1])
        sd = np.where(x, 1.0, self.sigma0)
        return Sample(_with_intercept(x), sd * rng.standard_normal((reps, len(x))), variance=sd**2)


@dataclass(frozen=True)
class Cragg:
    """A log-normal regressor, with a variance quadratic in it."""

    n: int
    gamma: tuple[float, ...]

    def draw(self, rng: np.random.Generator, reps: int) -> Sample:
        x = np.exp(rng.standard_normal((reps, self.n)))
        variance = self.gamma[0] + x * (self.gamma[1] + x * self.gamma[2])
        errors = np.sqrt(variance) * rng.standard_normal(x.shape)
        return Sample(_with_intercept(x), errors, variance=variance)


@dataclass(frozen=True)
class CameronGelbachMiller:
    """Random cluster effects in both the regressor and the errors."""

    design: int

    def draw(self, rng: np.random.Generator, reps: int) -> Sample:
        sizes = {2: [30] * 5, 3: [10] * 5 + [50] * 5}.get(self.design, [30] * 10)
        x, shared = np.repeat(rng.standard_normal((2, reps, len(sizes))), sizes, axis=2)
        x = x * np.sqrt(2) if self.design == 5 else x + rng.standard_normal(x.shape)
        variance = 0.9 * x**2 if self.design == 4 else np.ones(x.shape[1])
        errors = shared + np.sqrt(variance) * rng.standard_normal(x.shape)
        clusters = np.repeat(np.arange(len(sizes)), sizes)
        return Sample(_with_intercept(x), errors, clusters, variance, 1.0)


def angrist_pischke(n0: int = 27, n1: int = 3, sigma0: float = 0.5) -> Design:
    """Return the design of Tables 1 and 2: n0 controls with ε ~ N(0, σ₀²), n1 treated with N(0, 1).

    >>> angrist_pischke(15, 15, sigma0=2)
    AngristPischke(n0=15, n1=15, sigma0=2.0)
    """
    n0, n1 = whole("n0", n0, 2), whole("n1", n1, 2)
    _check_rows(n0 + n1)
    return AngristPischke(n0, n1, not_negative("sigma0", sigma0))


def cragg(n: int = 25, gamma: Sequence[float] = (0.6, 0.3, 0.0)) -> Design:
    """Return the design of Table 3: ln x ~ N(0, 1), redrawn, and ε ~ N(0, γ₀ + γ₁x + γ₂x²).

    >>> cragg(100, (0.3, 0.2, 0.1))
    Cragg(n=100, gamma=(0.3, 0.2, 0.1))
    """
    if np.shape(gamma) != (3,) or not any(gamma):
        raise FastSandwichError(f"gamma must be three numbers, not all zero; got {gamma!r}.")
    n = whole("n", n, 3)
    _check_rows(n)
    return Cragg(n, tuple(not_negative("Each gamma", value) for value in gamma))


def cameron_gelbach_miller(design: int = 1) -> Design:
    """Return a design of Table 4: x = V_s + W_i, redrawn, and ε = ν_s + η_i, all N(0, 1).

    Design 1 has 10 clusters of 30 rows, 2 has 5 of 30, and 3 has five of 10 and five of 50.
    Design 4 is 1 with η ~ N(0, 0.9x²), and 5 is 1 with W = 0 and V ~ N(0, 2).

    >>> cameron_gelbach_miller(3)
    CameronGelbachMiller(design=3)
    """
    if isinstance(design, bool) or design not in range(1, 6):
        raise FastSandwichError(f"design must be 1, 2, 3, 4 or 5; got {design!r}.")
    return CameronGelbachMiller(int(design))
