"""Formulas from a seeded grammar give lm's rows, rank and fitted values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastsandwich as fs

REFERENCE = Path(__file__).parent / "reference"
CASES = json.loads((REFERENCE / "formulas_grammar.json").read_text())
# Shuffled, so that a term which loses the labels is caught too.
DATA = pd.read_csv(REFERENCE / "formulas_grammar.csv").sample(frac=1, random_state=0)


@pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning")
@pytest.mark.parametrize("formula", CASES)
def test_the_design_is_lms_but_for_the_documented_differences(formula):
    expected = CASES[formula].get("documented", CASES[formula]["lm"])
    try:
        r = fs.fit(formula, DATA, vcov="classical")
    except fs.FastSandwichError as error:
        # R drops such an interaction without a word. Nothing else in the grammar is refused.
        assert "An offset() cannot be part of an interaction" in str(error)
        return
    fitted = r.fitted
    row = fitted.index.to_numpy() + 1
    assert DATA.index.difference(fitted.index).tolist() == expected["dropped"]
    assert r.nobs - r.df_resid == expected["rank"]
    assert_allclose([fitted @ np.cos(row), fitted @ np.sqrt(row)], expected["products"], 1e-7)


def test_the_documented_differences_are_few():
    assert sum("documented" in case for case in CASES.values()) < len(CASES) / 5
