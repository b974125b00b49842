"""Seeded data for the workloads. The response is `y` and the regressors are `x1`, `x2`, ..."""

import numpy as np
import pandas as pd


def cross_section(n, k, clusters=None):
    """n rows for k coefficients, intercept included, in unsorted clusters `g` if there are any."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{j}": rng.normal(size=n) for j in range(1, k)})
    # x1 has no effect, so that its bootstrap p value is far from 0 and worth comparing.
    data["y"] = data.iloc[:, 1:].sum(axis=1) + (1 + data["x1"].abs()) * rng.normal(size=n)
    if clusters:
        data["g"] = rng.permutation(np.arange(n) % clusters)
        data["y"] += rng.normal(size=clusters)[data["g"]]
    return data


def panel(firms, missing=0.0):
    """Ten years of firms nested in 50 clusters `g`, with weights `w`."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(10 * firms), 10)
    data = cross_section(len(firm), 3).assign(firm=firm, year=year, g=firm % 50)
    data["y"] += rng.normal(size=firms)[firm] + year / 10
    data["w"] = rng.uniform(0.5, 2, len(firm))
    return data[rng.random(len(firm)) >= missing].reset_index(drop=True)


def slopes(data):
    return [name for name in data if name.startswith("x")]


def formula(data):
    return "y ~ " + " + ".join(slopes(data)) + (" | firm + year" if "firm" in data else "")
