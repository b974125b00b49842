"""Keep the caller's own vectors and functions in step with the rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_LABELLED = pd.Series | pd.DataFrame


def in_order(value: Any, index: pd.Index) -> Any:
    """Return a Series or frame that has the rows' labels in their order; anything else as it is."""
    if not isinstance(value, _LABELLED) or len(value) != len(index) or value.index.equals(index):
        return value
    same_rows = index.is_unique and index.isin(value.index).all()
    return value.reindex(index) if same_rows else value


def _unlabelled(value: Any) -> Any:
    return value.reset_index(drop=True) if isinstance(value, _LABELLED) else value


def keeping_labels(function: Callable[..., Any], index: pd.Index) -> Callable[..., Any]:
    """Return the function, with the rows' labels put back on a result that has lost them.

    A result labelled 0, 1, 2, ... may be `pd.Series(array)`, which is in the order of the
    arguments, or have been sorted by the rows' own labels. Only the first stays as it is when the
    arguments come without their labels.
    """
    numbered = pd.RangeIndex(len(index))
    if index.equals(numbered):
        return function

    def call(*args: Any, **keywords: Any) -> Any:
        result = function(*args, **keywords)
        if not (isinstance(result, _LABELLED) and result.index.equals(numbered)):
            return result
        vectors = [a for a in (*args, *keywords.values()) if isinstance(a, _LABELLED | np.ndarray)]
        foreign = any(isinstance(a, _LABELLED) and not a.index.equals(index) for a in vectors)
        if foreign or not vectors:
            return result
        bare = {name: _unlabelled(value) for name, value in keywords.items()}
        by_position = result.equals(function(*map(_unlabelled, args), **bare))
        return result.set_axis(index) if by_position else result

    return call
