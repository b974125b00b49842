"""The plot of an event study."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.arrays import Vector
from fastsandwich.frontend.formula.values import level_name
from fastsandwich.report.plots import new_axes, plain_text

# More periods than this have no room for a label each.
_MOST_TICKS = 13


class Path(NamedTuple):
    """The columns of one `i()`. A level without one is a reference."""

    factors: tuple[str, ...]  # of its terms, in their order, with `variable` for the level
    variable: str  # the one across the plot
    levels: pd.Index
    terms: dict[int, str]  # by position among the levels

    @property
    def title(self) -> str:
        """Its terms' name without the level, by which `term` can choose it."""
        return ":".join(self.factors)


def _places(levels: pd.Index) -> Vector:
    """Return numbers as they are, and other levels' positions."""
    is_number = levels.dtype.kind in "iuf"
    return np.asarray(levels, dtype=float) if is_number else np.arange(len(levels), dtype=float)


def _references(path: Path, drawn: Vector) -> list[int]:
    """Return the references among the drawn places. A code such as −1000 for "never" is none."""
    places = _places(path.levels)
    reach = 2 * (np.diff(np.sort(drawn)).max() if len(drawn) > 1 else np.inf)
    near = (places >= drawn.min() - reach) & (places <= drawn.max() + reach) & np.isfinite(places)
    return [position for position in np.flatnonzero(near).tolist() if position not in path.terms]


def _draw(
    ax: Any,
    path: Path,
    table: pd.DataFrame,
    band: pd.DataFrame | None,
    with_references: bool,
    shift: float,
    colour: str,
) -> list[int]:
    """Draw one path, and return the positions of its levels that are shown."""
    places = _places(path.levels) + shift
    own = {position: name for position, name in path.terms.items() if name in table.index}
    rows, x = table.loc[list(own.values())], places[list(own)]
    if band is not None:
        ends = band.reindex(rows.index)[["conf_low", "conf_high"]].to_numpy().T
        ax.vlines(x, *ends, color=colour, alpha=0.25, linewidth=7)
    ax.vlines(x, rows["conf_low"], rows["conf_high"], color=colour)
    label = plain_text(" × ".join(path.factors))
    ax.plot(x, rows["estimate"], "o", color=colour, markersize=5, label=label)
    references = _references(path, x - shift) if with_references else []
    ax.plot(places[references], np.zeros(len(references)), "o", color=colour, mfc="white")
    if (dropped := x[rows["estimate"].isna().to_numpy()]).size:
        ax.plot(dropped, np.zeros(len(dropped)), "x", color=colour, label="dropped as collinear")
    return sorted([*own, *references])


def event(
    paths: Sequence[Path],
    table: pd.DataFrame,
    band: pd.DataFrame | None,
    with_references: bool,
    ylabel: str,
    ax: Any,
) -> Any:
    """Draw the table's terms against their levels, with any references hollow at zero."""
    ax, first = new_axes(ax), paths[0]
    places = _places(first.levels)
    # Several paths share a third of the gap between two periods.
    room = np.diff(places).min(initial=np.inf) / 3 if len(places) > 1 else 0.0
    shifts = (np.arange(len(paths)) - (len(paths) - 1) / 2) * abs(room) / len(paths)
    shown, *_ = [
        _draw(ax, path, table, band, with_references, shifts[i], f"C{i}")
        for i, path in enumerate(paths)
    ]
    ticks = shown[:: -(-len(shown) // _MOST_TICKS)]
    labels = [level_name(level).removesuffix(" 00:00:00") for level in first.levels[ticks]]
    slanted = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > 55 else {}
    ax.set_xticks(places[ticks], list(map(plain_text, labels)), **slanted)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlabel=plain_text(first.variable), ylabel=plain_text(ylabel))
    if band is not None:
        ax.plot([], [], color="C0", alpha=0.25, linewidth=7, label="all periods together")
    if len(ax.get_legend_handles_labels()[0]) > 1:
        above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3}
        ax.legend(frameon=False, fontsize="small", **above)
    return ax
