"""The multipliers, and the loop that turns them into each draw's numerators and covariances."""

import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fastsandwich import limits, threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.errors import FastSandwichError, choose
from fastsandwich.kernels.dense import on_cache_lines
from fastsandwich.kernels.lanes import LANES
from fastsandwich.kernels.multipliers import (
    MOST_POINTS,
    PATCH_DRAWS,
    fill_multipliers,
    fill_signs,
    multiplier_forms,
)
from fastsandwich.kernels.random import Words, last_word_up_to
from fastsandwich.kernels.tiles import TILE_ROWS
from fastsandwich.kernels.wild import add_products, rademacher_forms
from fastsandwich.progress import progress
from fastsandwich.wild.forms import Forms


class _Law(NamedTuple):
    """A distribution's points, and the last random word that gives each but the last."""

    points: Vector
    cuts: Words


def _discrete(points: list[float], cumulative: list[float]) -> _Law:
    """Return the law, filled up to the kernel's size with points that are never drawn."""
    spare = MOST_POINTS - len(points)
    cuts = [last_word_up_to(probability) for probability in cumulative + [1.0] * spare]
    return _Law(np.array(points + [0.0] * spare), np.array(cuts, dtype=np.uint64))


_ROOT5 = 5**0.5
_NO_POINTS = _Law(np.zeros(0), np.zeros(0, dtype=np.uint64))
_LAWS = {
    "rademacher": _NO_POINTS,  # Its signs are the bits of a word.
    "webb": _discrete(
        [-(1.5**0.5), -1.0, -(0.5**0.5), 0.5**0.5, 1.0, 1.5**0.5], [i / 6 for i in range(1, 6)]
    ),
    "mammen": _discrete([(1 - _ROOT5) / 2, (1 + _ROOT5) / 2], [(_ROOT5 + 1) / (2 * _ROOT5)]),
    "normal": _NO_POINTS,
}
# From a block's first draw and its stop, to its x and the part (v²)'squares of its covariances.
_Block = Callable[[int, int], tuple[Matrix, Matrix]]
# A block of draws is one task for a thread. More than this many would not stay in cache, and
# each block makes its own tables, so the default 9,999 draws are best cut in two.
_LARGEST_BLOCK = 5000
# Signs are summed from tables with this many rows for every 8 clusters. A smaller block would
# spend most of its time on making them.
_TABLE_ROWS = 256
# The rows, each as long as the forms, that two threads hold in tables and blocks.
_WORKING_ROWS = 2 * 9 * _TABLE_ROWS


@dataclass(frozen=True)
class Draws:
    """A reproducible set of multipliers, with one for each of `n_clusters` in a draw."""

    law: str
    reps: int
    n_clusters: int
    enumerated: bool
    seed: int | None
    supplied: Matrix | None = None
    places: Codes | None = None  # each cluster's column, where the draws are part of a larger set

    def on(self, places: Codes) -> "Draws":
        """Return the same draws for a fit that has only some of the units: v[:, places].

        The places are distinct, and in any order.
        """
        places = np.asarray(places)
        numbers = places.ndim == 1 and places.dtype.kind in "iu"
        distinct = numbers and 0 < len(np.unique(places)) == len(places)
        if not distinct or places.min() < 0 or places.max() >= self.n_clusters:
            raise ValueError(f"The places must be distinct columns among {self.n_clusters}.")
        return replace(self, n_clusters=len(places), places=self._columns()[places])

    def _columns(self) -> Codes:
        return np.arange(self.n_clusters) if self.places is None else self.places

    def check_work(self, n_forms: int, n_series: int, n_tests: int) -> None:
        """Raise if tests with this many forms and series in each are beyond the limits."""
        # The forms are held twice while they are put together.
        numbers = n_forms * (2 * self.n_clusters + _WORKING_ROWS)
        # One addition serves eight signs.
        additions = self.n_clusters / 8 if self.law == "rademacher" else self.n_clusters
        per_draw = n_forms * (additions + n_series) + n_series**3 / 6
        operations = n_tests * self.reps * per_draw
        if limits.WORKING_NUMBERS.allows(numbers) and limits.OPERATIONS.allows(operations):
            return
        subject = f"A bootstrap of {self.reps:,} draws on {self.n_clusters:,} clusters or rows"
        cure = "Test fewer terms at once, pass ci=False, or use the t or Wald test."
        limits.WORKING_NUMBERS.check(numbers, subject, cure)
        limits.OPERATIONS.check(operations, subject, f"Lower reps. {cure}")

    def run(self, forms: Forms, finish: Callable[[Matrix, Matrix], Matrix], rows: int) -> Matrix:
        """Return finish(x, covariances) for every draw, shape (rows, reps).

        `finish` gets a block of draws: x has a row for each, and the covariances a column.
        """
        # The kernels check no bounds.
        assert len(forms.linear) == len(forms.squares) == self.n_clusters
        assert forms.linear.shape[1] % LANES == 0
        block = self._signs(forms) if self.law == "rademacher" else self._multipliers(forms)
        out = np.empty((rows, self.reps))

        def run_block(span: tuple[int, int]) -> None:
            first, stop = span
            x, covariances = block(first, stop)
            add_products(x, forms.products, forms.factors, covariances)
            out[:, first:stop] = finish(x, covariances)

        with progress(self.reps, "draws") as advance:
            for blocks in self._rounds(forms.linear.shape[1]):
                threads.run(run_block, blocks)
                advance(blocks[-1][1] - blocks[0][0])
        return out

    def multipliers(self, first: int, stop: int) -> Matrix:
        """Return v itself, a row for each of these draws, for a statistic that has no forms."""
        if self.supplied is not None:
            v = self.supplied[first:stop]
            return np.ascontiguousarray(v if self.places is None else v[:, self.places])
        key, places, law = _key(self.seed), self._columns(), _LAWS[self.law]
        v = np.empty((len(places), stop - first))
        if self.law == "rademacher":
            fill_signs(places, key, first, self.enumerated, v)
        else:
            fill_multipliers(places, key, first, law.points, law.cuts, v)
        return np.ascontiguousarray(v.T)

    def _signs(self, forms: Forms) -> _Block:
        key, linear, places = _key(self.seed), forms.linear, self._columns()
        if self.places is not None:
            order = np.argsort(places)
            linear, places = linear[order], places[order]
        sum_of_squares = forms.squares.sum(axis=0)[:, None]

        def block(first: int, stop: int) -> tuple[Matrix, Matrix]:
            x = _empty_rows(stop - first, linear.shape[1])
            rademacher_forms(linear, places, key, first, self.enumerated, x)
            covariances = np.empty((len(sum_of_squares), stop - first))
            covariances[:] = sum_of_squares
            return x, covariances

        return block

    def _multipliers(self, forms: Forms) -> _Block:
        key, places, law = _key(self.seed), self._columns(), _LAWS.get(self.law, _NO_POINTS)
        linear, squares = np.ascontiguousarray(forms.linear), forms.squares

        def block(first: int, stop: int) -> tuple[Matrix, Matrix]:
            count = stop - first
            x = _empty_rows(count + -count % TILE_ROWS, linear.shape[1])
            covariances = np.zeros((squares.shape[1], count))
            v = self._supplied_block(first, stop)
            multiplier_forms(
                linear, squares, places, key, first, law.points, law.cuts, v, x, covariances
            )
            return x[:count], covariances

        return block

    def _supplied_block(self, first: int, stop: int) -> Matrix:
        if self.supplied is None:
            return np.zeros((0, 0))
        v = self.supplied[first:stop]
        if self.places is not None:
            v = v[:, self.places]
        # A draw's statistic does not depend on its scale, but the floors assume a scale of 1.
        _, exponents = np.frexp(np.abs(v).max(axis=1, keepdims=True))
        return np.asarray(np.ldexp(v, 1 - exponents, order="C"))

    def _rounds(self, n_forms: int) -> list[list[tuple[int, int]]]:
        """Cut the draws into blocks, and the blocks into rounds.

        A round is a fraction of a second, so that Ctrl-C is heard and the progress bar moves.
        """
        per_draw = self.n_clusters * n_forms
        if self.law == "rademacher":
            # At most 16 MB of x, and half a billion additions.
            size = max(_TABLE_ROWS, min(_LARGEST_BLOCK, 2**21 // n_forms, 2**32 // per_draw))
        elif self.supplied is None:
            # At most 1 MB of x, which every patch of clusters adds to, and 8 million multipliers.
            size = min(_LARGEST_BLOCK, 2**17 // n_forms, 2**23 // self.n_clusters)
            size = max(PATCH_DRAWS, size)
        else:
            # At most 4 MB of rescaled multipliers or of x.
            size = max(1, min(_LARGEST_BLOCK, 2**19 // max(self.n_clusters, n_forms)))
        blocks = threads.spans(self.reps, max(size // 2, 1), math.ceil(self.reps / size) + 1)
        per_thread = max(1, min(16, 2**27 // (size * per_draw)))
        step = threads.thread_count() * per_thread
        return [blocks[i : i + step] for i in range(0, len(blocks), step)]


def _empty_rows(count: int, width: int) -> Matrix:
    return on_cache_lines(count * width).reshape(count, width)


@lru_cache(maxsize=1)
def _key(seed: int | None) -> int:
    """Return the generator's key. Many tests in a row ask for the same one."""
    return int(np.random.SeedSequence(seed or 0).generate_state(1, np.uint64)[0]) >> 1


def whole(name: str, value: object, least: int) -> int:
    """Return a whole number of at least `least`, or raise."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FastSandwichError(f"{name} must be a whole number from {least} up; got {value!r}.")
    return int(value)


def enumerable(n_clusters: int, reps: int) -> bool:
    """Return whether all 2^G patterns of signs are no more than `reps` draws."""
    return n_clusters < reps.bit_length()


def _supplied_draws(multipliers: Any, n_clusters: int) -> Draws:
    v = np.asarray(multipliers)
    numbers = v.ndim == 2 and v.dtype.kind in "iuf" and len(v) > 0 and np.isfinite(v).all()
    if not numbers or v.shape[1] != n_clusters:
        raise FastSandwichError(
            f"Your own multipliers must be finite numbers of shape (reps, {n_clusters}), a "
            f"column for each cluster; got shape {v.shape}."
        )
    supplied = v.astype(float, copy=False)
    return Draws("supplied", len(v), n_clusters, enumerated=False, seed=None, supplied=supplied)


def plan_draws(multipliers: Any, reps: int, seed: int | None, n_clusters: int) -> Draws:
    """Check the options, enumerate where 2^G ≤ reps, and draw a seed if there is none."""
    if not isinstance(multipliers, str):
        return _supplied_draws(multipliers, n_clusters)
    law = choose("multipliers", multipliers, _LAWS)
    reps = whole("reps", reps, 1)
    seed = secrets.randbits(32) if seed is None else whole("seed", seed, 0)
    enumerated = law == "rademacher" and enumerable(n_clusters, reps)
    if enumerated:
        reps = 2**n_clusters
    limits.DRAWS.check(reps, "The bootstrap", "Lower reps: 99,999 give p to about 0.001.")
    return Draws(law, reps, n_clusters, enumerated, seed)
