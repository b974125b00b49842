"""Agreement with R's sandwich, clubSandwich and estimatr, recorded by reference/regressions.R."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastsandwich as fs

REFERENCE = Path(__file__).parent / "reference"
CASES = json.loads((REFERENCE / "regressions.json").read_text())


def load(name):
    if name in fs.datasets.__all__:
        return getattr(fs.datasets, name)()
    return pd.read_csv(REFERENCE / f"data_{name}.csv.gz")


def label(case):
    return "-".join(filter(None, map(case.get, ["peer", "data", "vcov", "cluster", "weights"])))


@pytest.mark.filterwarnings("ignore:The (estimated )?variance of")  # the cluster dummies' own
@pytest.mark.parametrize("case", CASES, ids=label)
def test_agrees_with_r(case):
    options = {key: case[key] for key in ["vcov", "cluster", "weights"]}
    fit = fs.fit(case["formula"], load(case["data"]), dof="BM" if case["dof"] else None, **options)
    for member in ["coef", "se", "dof"]:
        if case[member]:
            assert_allclose(getattr(fit, member)[case["terms"]], case[member], rtol=1e-8)
