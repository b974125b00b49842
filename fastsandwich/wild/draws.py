"""The multipliers, and the loop that turns them into each draw's numerators and variances."""

import secrets
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix
from fastsandwich.errors import FastSandwichError, choose
from fastsandwich.kernels.random import fill_multipliers
from fastsandwich.kernels.wild import add_products, rademacher_forms
from fastsandwich.progress import progress

_ROOT5 = 5**0.5
# Each law's points, and the cumulative probabilities between them.
_LAWS: dict[str, tuple[list[float], list[float]]] = {
    "rademacher": ([-1.0, 1.0], [0.5]),
    "webb": ([-(1.5**0.5), -1, -(0.5**0.5), 0.5**0.5, 1, 1.5**0.5], [i / 6 for i in range(1, 6)]),
    "mammen": ([(1 - _ROOT5) / 2, (1 + _ROOT5) / 2], [(_ROOT5 + 1) / (2 * _ROOT5)]),
    "normal": ([], []),
}


class Forms(NamedTuple):
    """What a draw computes from its multipliers v, with x = v'linear.

    The numerators come first in x. Variance i is (v²)'squares[:, i] plus the dot products,
    `width` long, that `pairs` lists for it. `linear` is padded to a whole number of lanes.
    """

    linear: Matrix
    squares: Matrix
    pairs: Codes
    width: int


@dataclass(frozen=True)
class Draws:
    """A reproducible set of multipliers."""

    law: str
    reps: int
    enumerated: bool
    seed: int | None
    supplied: Matrix | None = None

    def run(self, forms: Forms, finish: Callable[[Matrix, Matrix], Matrix], rows: int) -> Matrix:
        """Return finish(x, variances) for every draw, shape (rows, reps)."""
        n_clusters, n_forms = forms.linear.shape
        key = int(np.random.SeedSequence(self.seed or 0).generate_state(1, np.uint64)[0]) >> 1
        signs = self.law == "rademacher"
        # A block is a fraction of a second, so that Ctrl-C is heard between rounds.
        block = max(256, min(4096, 2**32 // forms.linear.size, 2**21 // n_forms))
        if not signs:
            block = max(1, min(4096, 2**19 // max(n_clusters, n_forms)))
        out, constant = np.empty((rows, self.reps)), forms.squares.sum(axis=0)

        def part(span: tuple[int, int]) -> None:
            first, count = span[0], span[1] - span[0]
            if signs:
                x, variances = np.empty((count, n_forms)), np.empty((len(constant), count))
                variances.T[:] = constant
                rademacher_forms(forms.linear, key, first, self.enumerated, x)
            else:
                v = self._multipliers(key, span, n_clusters)
                x, variances = v @ forms.linear, forms.squares.T @ np.square(v).T
            add_products(x, forms.pairs, forms.width, variances)
            out[:, slice(*span)] = finish(x, variances)

        spans = threads.spans(self.reps, block // 2 or 1, -(-self.reps // block) + 1)
        step = threads.thread_count() * max(1, min(16, 2**27 // (block * forms.linear.size)))
        blas = nullcontext() if signs else threads.serial_blas()
        with progress(self.reps, "draws") as advance, blas:
            for i in range(0, len(spans), step):
                threads.run(part, batch := spans[i : i + step])
                advance(batch[-1][1] - batch[0][0])
        return out

    def _multipliers(self, key: int, span: tuple[int, int], n_clusters: int) -> Matrix:
        if self.supplied is not None:
            return self.supplied[slice(*span)]
        v = np.empty((span[1] - span[0], n_clusters))
        points, cuts = (np.array(part, dtype=float) for part in _LAWS[self.law])
        fill_multipliers(key, span[0], points, cuts, v)
        return v


def _whole(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FastSandwichError(f"{name} must be a whole number from {least} up; got {value!r}.")
    return int(value)


def plan_draws(multipliers: Any, reps: int, seed: int | None, n_clusters: int) -> Draws:
    """Check the options, enumerate where 2^G ≤ reps, and draw a seed if there is none."""
    if not isinstance(multipliers, str):
        v = np.asarray(multipliers)
        valid = v.ndim == 2 and v.dtype.kind in "iuf" and len(v) and np.isfinite(v).all()
        if not valid or v.shape[1] != n_clusters:
            raise FastSandwichError(
                f"Your own multipliers must be finite numbers of shape (reps, {n_clusters}), a "
                f"column for each cluster; got shape {v.shape}."
            )
        return Draws("supplied", len(v), False, None, v.astype(float, copy=False))
    law, reps = choose("multipliers", multipliers, _LAWS), _whole(reps, "reps", 1)
    seed = secrets.randbits(32) if seed is None else _whole(seed, "seed", 0)
    enumerated = law == "rademacher" and n_clusters < reps.bit_length()
    return Draws(law, 2**n_clusters if enumerated else reps, enumerated, seed)
