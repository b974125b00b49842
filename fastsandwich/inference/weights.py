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


def make_weights(values: Vector | None, kind: str | None, clustered: bool) -> Weights | None:
    """Return the weights under the convention asked for, or under the default one."""
    if kind is not None:
        kind = choose("weight_type", kind, CONVENTIONS)
    if values is None:
        if kind is not None:
            raise FastSandwichError(f"weight_type={kind!r} needs weights=; pass both or neither.")
        return None
    if kind == "frequency" and (broken := np.count_nonzero(values != np.round(values))):
        raise FastSandwichError(
            f"Frequency weights count rows, but {broken:,} of them are not whole numbers. "
            "Use weight_type='analytic' or 'sampling'."
        )
    return Weights(values, kind or ("sampling" if clustered else "analytic"))
