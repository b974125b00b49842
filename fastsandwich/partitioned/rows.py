"""Further passes, once the fit is known: each partition works out its own rows of Q and û."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich import threads
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.design import Design, Grouping
from fastsandwich.inference.compress import cell_means
from fastsandwich.inference.factorise import divide, triangle
from fastsandwich.inference.groups import intersect, members
from fastsandwich.inference.rowwise import Whole
from fastsandwich.inference.solution import Solution
from fastsandwich.inference.weights import make_weights
from fastsandwich.model import row_series
from fastsandwich.partitioned.levels import positions
from fastsandwich.partitioned.passes import Merge, merged, reduce_partitions, shipped, slices
from fastsandwich.partitioned.recipe import Recipe

# Without clusters every absorbed level is a dense column of each block.
MAX_UNCLUSTERED_LEVELS = 500


def changed() -> FastSandwichError:
    """Return the error for a frame that gives other rows on a later pass."""
    return FastSandwichError(
        "The Dask frame gave other rows on a later pass. Keep its files unchanged while the fit "
        "is in use, and give any random step a seed."
    )


@dataclass(frozen=True)
class _Cells:
    """What the absorbed effects add to a row, over √w, by its combination of levels."""

    keys: tuple[Grouping, ...]  # a row for each cell
    shifts: Matrix  # to Q and û
    further: Matrix  # the basis of the further factors
    level: Any  # of the largest factor
    unit: Vector  # that level's dummy, scaled to length one

    def find(self, design: Design) -> Any:
        pairs = zip(design.absorbed, self.keys, strict=True)
        wanted = [positions(own.labels, key.labels)[own.codes] for own, key in pairs]
        known = pd.MultiIndex.from_arrays([key.codes for key in self.keys])
        cells = known.get_indexer(pd.MultiIndex.from_arrays(wanted))
        if cells.min() < 0:
            raise changed()
        return cells


@dataclass(frozen=True)
class _Projector:
    """Turns a slice of a partition into a block of the solution. It travels to the partitions."""

    recipe: Recipe
    template: Solution  # without its rows
    kind: str | None
    transform: Matrix  # from the design's columns to Q and û
    cells: _Cells | None
    n_dummies: int  # the largest factor's levels, where they are to be columns
    correction: Matrix | None = None

    @property
    def width(self) -> int:
        further = len(self.cells.further) if self.cells else 0
        return len(self.transform) - 1 + further + self.n_dummies

    def block(self, design: Design) -> Solution:
        data = self.transform @ design.columns
        weights = make_weights(design.weights, self.kind, False)
        if self.cells:
            cells = self.cells.find(design)
            data += self.cells.shifts[:, cells]
            # For the leverage, one row can hold the dummies of all the levels.
            dummies = np.zeros((self.n_dummies or 1, len(cells)))
            rows = self.cells.level[cells] if self.n_dummies else 0
            dummies[rows, np.arange(len(cells))] = self.cells.unit[cells]
            data = np.vstack([data[:-1], self.cells.further[:, cells], dummies, data[-1]])
        if weights:
            data *= weights.root
        if self.correction is not None:
            divide(data, self.correction)
        if not self.template.rss:
            data[-1] = 0.0
        return replace(self.template, data=data, response=design.columns[-1], weights=weights)

    def designs(self, frame: pd.DataFrame, copies: int = 1) -> Any:
        rows = self.recipe.slice_rows(self.width - len(self.transform), copies)
        return filter(None, (self.recipe.read(part).design for part in slices(frame, rows)))

    def gather(
        self, work: Callable[[Solution], Any], merge: Merge, copies: int, frame: pd.DataFrame
    ) -> Any:
        designs = self.designs(frame, copies)
        return merged(merge, ((len(d.index), work(self.block(d))) for d in designs))

    def series(self, name: str, frame: pd.DataFrame) -> pd.Series:
        with threads.alone(), threads.serial_blas():
            parts = [row_series(design, self.block(design), name) for design in self.designs(frame)]
        return pd.concat(parts) if parts else pd.Series([], frame.index[:0], float, name)


def _counted(merge: Merge, a: tuple[int, Any], b: tuple[int, Any]) -> tuple[int, Any]:
    return a[0] + b[0], merge(a[1], b[1])


def _block_triangle(block: Solution) -> Matrix:
    return triangle(block.data)


def _join_triangles(a: Matrix, b: Matrix) -> Matrix:
    return triangle(np.vstack([a, b]).T.copy())


def _block_whole(block: Solution) -> Whole:
    w = block.weights_of("sampling")
    top = float(block.row_leverage.max())
    return Whole(top, None if w is None else block.q * w @ block.q.T)


def _join_wholes(a: Whole, b: Whole) -> Whole:
    return Whole(max(a[0], b[0]), None if a.qwq is None or b.qwq is None else a.qwq + b.qwq)


def _apply(frame: pd.DataFrame, work: Callable[[pd.DataFrame], pd.Series]) -> pd.Series:
    return work(frame)


class Rows:
    """The rows of a fit, in their partitions."""

    def __init__(
        self,
        data: Any,
        recipe: Recipe,
        solution: Solution,
        columns: Matrix,
        keys: tuple[Grouping, ...],
        n_rows: int,
    ) -> None:
        """`columns` are the compressed rows that were solved, and `keys` their absorbed levels."""
        self.data, self.recipe, self.n_rows = data, recipe, n_rows
        self._solution, self._keys = solution, keys
        self._transform = transform = np.zeros((len(solution.data), len(columns)))
        transform[:-1, solution.kept], transform[-1, solution.kept] = (
            solution.loadings.T,
            -solution.coef,
        )
        transform[-1, -1] = 1.0
        if solution.weights:
            columns = columns * solution.weights.root
        self._removed = solution.data - transform @ columns if keys else None
        self._blocks: _Projector | None = None
        self._whole: Whole | None = None

    def _cells(self, further: bool) -> _Cells | None:
        solution = self._solution
        if solution.effects is None or solution.tally is None or self._removed is None:
            return None
        cells, root = intersect([key.codes for key in self._keys]), solution.tally.root
        rows, largest = members(cells), solution.effects.largest
        basis = solution.full_data[len(solution.q) : -1] if further else solution.data[:0]
        return _Cells(
            tuple(replace(key, codes=key.codes[rows]) for key in self._keys),
            cell_means(self._removed, root, cells),
            cell_means(basis, root, cells),
            largest.indices[rows],
            cell_means(largest.data[None].copy(), root, cells)[0],
        )

    def _projector(self, further: bool, n_dummies: int = 0) -> _Projector:
        solution, empty = self._solution, np.empty(0)
        template = replace(
            solution, data=empty, response=empty, weights=None, effects=None, tally=None
        )
        kind = solution.weights.kind if solution.weights else None
        return _Projector(
            self.recipe, template, kind, self._transform, self._cells(further), n_dummies
        )

    def series(self, name: str) -> Any:
        """Return the `residuals`, `fitted` values or `leverage` as a lazy Dask series."""
        work = partial(self._projector(name == "leverage").series, name)
        frame = self.recipe.select(self.data)
        meta = pd.Series([], frame._meta.index, float, name)
        return frame.map_partitions(_apply, shipped(work), meta=meta, enforce_metadata=False)

    def _pass(self, projector: _Projector, work: Any, merge: Merge, copies: int = 1) -> Any:
        merge = partial(_counted, merge)
        frame, work = self.recipe.select(self.data), partial(projector.gather, work, merge, copies)
        n_rows, outcome = reduce_partitions(frame, work, merge) or (0, None)
        if n_rows != self.n_rows:
            raise changed()
        return outcome

    def _prepared(self) -> _Projector:
        if self._blocks is None:
            effects = self._solution.effects
            if effects and effects.rank > MAX_UNCLUSTERED_LEVELS:
                raise FastSandwichError(
                    f"Without clusters a Dask fit absorbs at most {MAX_UNCLUSTERED_LEVELS:,} "
                    f"levels, not {effects.rank:,}. Cluster at a level that nests them."
                )
            blocks = self._projector(True, effects.largest.shape[1] if effects else 0)
            if self._solution.ill_conditioned:
                # As in memory, or a leverage of 1 could go unnoticed.
                blocks = replace(
                    blocks, correction=self._pass(blocks, _block_triangle, _join_triangles)
                )
            self._blocks = blocks
        return self._blocks

    @property
    def width(self) -> int:
        """The columns of a block's Q."""
        return self._prepared().width

    def gather(self, work: Callable[[Solution], Any], merge: Merge, copies: int = 1) -> Any:
        """Merge `work` over the blocks in one pass."""
        return self._pass(self._prepared(), work, merge, copies)

    def whole(self) -> Whole:
        """Return what each block needs to know of them all."""
        self._whole = self._whole or self.gather(_block_whole, _join_wholes)
        return self._whole
