"""What a weight means under each convention. All of them fit rows scaled by √w."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastsandwich.arrays import Vector
from fastsandwich.errors import FastSandwichError, choose

CONVENTIONS = {
    "analytic": "every estimator applied to rows scaled by sqrt(w)",
    "sampling": "errors' working model is the identity, as in clubSandwich's default",
    "frequency": "each row counted w times",
}


@dataclass(frozen=True)
class Weights:
    """Positive weights and their convention."""

    values: Vector
    kind: str

    @cached_property
    def root(self) -> Vector:
        """√w."""
        return np.sqrt(self.values)


def convention(kind: str | None, weighted: bool, clustered: bool) -> str | None:
    """Return the convention asked for, or the default one; None without weights."""
    if kind is None:
        return ("sampling" if clustered else "analytic") if weighted else None
    kind = choose("weight_type", kind, CONVENTIONS)
    if not weighted:
        raise FastSandwichError(f"weight_type={kind!r} needs weights=; pass both or neither.")
    return kind


def make_weights(values: Vector | None, kind: str | None, clustered: bool) -> Weights | None:
    """Return the weights under their `convention`."""
    kind = convention(kind, values is not None, clustered)
    if values is None or kind is None:
        return None
    if kind == "frequency" and (broken := np.count_nonzero(values != np.round(values))):
        raise FastSandwichError(
            f"Frequency weights count rows, but {broken:,} of them are not whole numbers. "
            "Use weight_type='analytic' or 'sampling'."
        )
    return Weights(values, kind)


def count_observations(weights: Weights | None, n_rows: int) -> int:
    """Return the number of observations that the rows stand for."""
    return int(weights.values.sum()) if weights and weights.kind == "frequency" else n_rows
