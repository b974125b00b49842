"""The array types and conventions that pass between the layers."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Codes = NDArray[np.int64]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
# A vector along the rows that has length one stands for that value on every row.
ONE = np.ones(1)


def on_rows(values: Vector, rows: Codes | slice) -> Vector:
    """Return such a vector's entries on some of the rows, or its one shared entry."""
    return values if len(values) == 1 else values[rows]
