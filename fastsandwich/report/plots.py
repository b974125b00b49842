"""The plots of a fit. Past a few thousand rows they show density, not each point."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fastsandwich.arrays import Vector
from fastsandwich.extras import require

_MANY = 5_000


def new_axes(ax: Any, height: float = 4.0) -> Any:
    """Return the caller's Axes, or those of a new figure."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def plain_text(text: object) -> str:
    """Return text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def intervals(table: pd.DataFrame, xlabel: str, ax: Any) -> Any:
    """Draw each row's estimate and interval."""
    ax = new_axes(ax, min(1.5 + 0.22 * len(table), 40))
    places = np.arange(len(table))
    ax.hlines(places, table["conf_low"], table["conf_high"])
    ax.plot(table["estimate"], places, "o", markersize=4)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    labels = [", ".join(key) if isinstance(key, tuple) else key for key in table.index]
    ax.set_yticks(places, [plain_text(label) for label in labels])
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=plain_text(xlabel))
    return ax


def qq(standardised: Vector, ax: Any) -> Any:
    """Draw sorted residuals against normal quantiles: both tails in full, the middle thinned."""
    ax, n = new_axes(ax), len(standardised)
    tail = np.geomspace(1, max(n // 2, 1), _MANY // 4).astype(int) - 1
    ranks = np.arange(n) if n <= _MANY else np.unique([*tail, *(n - 1 - tail)])
    ax.plot(ndtri((ranks + 0.5) / n), np.sort(standardised)[ranks], ".", markersize=4)
    ax.axline((0, 0), slope=1, color="0.5", linestyle="--", linewidth=0.8)
    ax.set(xlabel="normal quantile", ylabel="residual / sigma")
    return ax


def cloud(x: Vector, y: Vector, xlabel: str, ylabel: str, ax: Any) -> Any:
    """Draw y against x. The log colour scale keeps a lone outlier visible."""
    ax = new_axes(ax)
    if len(x) <= _MANY:
        ax.plot(x, y, ".", markersize=4, alpha=0.6)
    else:
        cells = ax.hexbin(x, y, gridsize=70, bins="log", mincnt=1, linewidths=0.2)
        ax.figure.colorbar(cells, ax=ax, label="rows")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
