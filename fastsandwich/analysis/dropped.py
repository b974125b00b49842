"""How the columns dropped as collinear depend on the kept ones, and the bases that this sets."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastsandwich.analysis.absorbed import fitted_rows
from fastsandwich.arrays import Codes, Matrix
from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.design import Origin
from fastsandwich.frontend.fitted_rows import FittedRows
from fastsandwich.model import Model
from fastsandwich.report.table_rows import Bases

# A dummy's part in another is a simple fraction, and its rounding is far below this.
_ROUNDING = 1e-6


class Dependence(NamedTuple):
    """Beside the absorbed effects, each dropped column is a combination of the kept ones."""

    combinations: Matrix  # (kept, dropped)
    ratios: Matrix  # of a dropped column's length to a kept one's, with which the rounding goes


def dependence(model: Model, rows: FittedRows, dropped: Codes) -> Dependence:
    """Return that of some dropped columns, for a model on its real rows."""
    solution, glm = model.solution, model.solution.likelihood
    columns = rows.columns({})[:-1] * (glm.root if glm else solution.weights.root)
    along = np.einsum("ji,ci->jc", solution.q, columns)
    lengths = np.linalg.norm(columns, axis=1)
    return Dependence(
        np.linalg.solve(along[:, solution.kept], along[:, dropped]),
        lengths[dropped] / lengths[solution.kept, None],
    )


def _parts(model: Model) -> Matrix:
    """Return each kept column's part in each dropped one; NaN where the rows are out of reach."""
    kept = model.solution.kept
    dropped = np.setdiff1d(np.arange(len(model.design.names)), kept)
    unknown = np.full((len(kept), len(dropped)), np.nan)
    try:
        real = model.on_rows("etable")
        rows = fitted_rows(real, "etable")
    except FastSandwichError:
        return unknown
    if not np.array_equal(real.solution.kept, kept):
        return unknown
    combinations, ratios = dependence(real, rows, dropped)
    return np.where(np.abs(combinations) > _ROUNDING * ratios, combinations, 0.0)


def _siblings(model: Model) -> Iterator[tuple[int, dict[str, Origin]]]:
    """Yield each set of columns that differ in just one category's level, with its place."""
    sets: dict[tuple[int, str, tuple[str, ...]], dict[str, Origin]] = defaultdict(dict)
    for name in model.design.names:
        origins = model.design.origins.get(name, ())
        for place, own in enumerate(origins):
            if own.category is not None:
                others = tuple(each.name for each in origins if each is not own)
                sets[place, own.category, others][name] = own
    return ((place, members) for (place, *_), members in sets.items())


def bases_of(model: Model) -> dict[str, Bases]:
    """Return what each term with a category is compared with, once columns have been dropped.

    A dropped level is a base of the kept ones that it is collinear with. Where their dummies just
    add up to what the model already spans, it takes the place of the formula's base.
    """
    bases = {name: [each.base for each in own] for name, own in model.design.origins.items()}
    row_of = {name: row for row, name in enumerate(model.terms)}
    column_of = {name: column for column, name in enumerate(model.dropped)}
    parts = None
    for place, members in _siblings(model):
        kept = [name for name in members if name in row_of]
        dropped = [name for name in members if name in column_of]
        if not (kept and dropped):
            continue
        parts = _parts(model) if parts is None else parts
        own = parts[np.ix_([row_of[name] for name in kept], [column_of[name] for name in dropped])]
        adds_up = ((own == 0) | (np.abs(own + 1) < _ROUNDING)).all(axis=0)
        for name, row in zip(kept, own, strict=True):
            if len(collinear := np.flatnonzero(row)):
                left = () if adds_up[collinear].all() else members[name].base
                bases[name][place] = (*left, *(members[dropped[j]].level for j in collinear))
    return {name: tuple(own) for name, own in bases.items()}
