"""Categories and labels, settled over all the partitions."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.arrays import Codes
from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.formula.encode import MAX_COLUMNS
from fastsandwich.frontend.frames import dtypes


def _numeric(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iubf"


def mixed_types(name: str) -> FastSandwichError:
    """Return the error for a column whose type differs between partitions."""
    return FastSandwichError(
        f"{name!r} holds numbers in some partitions and text in others. Mend the stray cells, or "
        "give the column one type with astype()."
    )


def unite(name: str, first: pd.Index, second: pd.Index) -> pd.Index:
    """Return the labels of both: in their own order if they agree on one, else sorted."""
    first, second = first.infer_objects(), second.infer_objects()
    if first.dtype == second.dtype and first.equals(second):
        return first
    if _numeric(first) != _numeric(second):
        raise mixed_types(name)
    if _numeric(first):
        # A missing value makes floats of one partition's integers, as it would of the column.
        return pd.Index(np.union1d(first.to_numpy(), second.to_numpy()))
    return dtypes.label_codes(pd.Series(first.append(second), name=name))[1]


def positions(labels: pd.Index, among: pd.Index) -> Codes:
    """Return where each label stands among the united ones, or −1."""
    labels = labels.infer_objects()
    if _numeric(labels) and _numeric(among):
        labels = labels.astype(among.dtype)
    return among.get_indexer(labels).astype(np.int64, copy=False)


class Seen(NamedTuple):
    """A categorical term's levels, and how many of the rows in use have each."""

    name: str
    levels: pd.Index
    counts: Codes
    text: bool  # whether it is plain text, not marked as categories

    def used(self) -> pd.Index:
        """Return the levels in use, or raise if they look like numbers or are too many."""
        counts = pd.Series(self.counts, self.levels)[self.counts > 0]
        if self.text:
            dtypes.reject_numeric_text(counts.sort_values(ascending=False), f"Term {self.name!r}")
        if len(counts) > MAX_COLUMNS:
            raise FastSandwichError(
                f"{self.name!r} has over {MAX_COLUMNS:,} levels. Absorb it instead, as in "
                f"y ~ x | {self.name}."
            )
        return counts.index


def add_seen(first: Seen, second: Seen) -> Seen:
    """Add what two sets of partitions have seen of one term."""
    levels = unite(first.name, first.levels, second.levels)
    counts = np.zeros(len(levels), dtype=np.int64)
    for part in (first, second):
        counts[positions(part.levels, levels)] += part.counts
    seen = Seen(first.name, levels, counts, first.text or second.text)
    if np.count_nonzero(counts) > MAX_COLUMNS:
        seen.used()
    return seen
