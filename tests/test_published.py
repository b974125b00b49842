"""Results printed by R, Stata and dfadjust, to the digits printed."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import fastsandwich as fs


def assert_prints(found, printed):
    """Each value must lie within half a unit of the printed one's last digit."""
    for value, text in zip(np.ravel(found), printed.split(), strict=True):
        assert abs(value - float(text)) <= 0.5001 * 10.0 ** Decimal(text).as_tuple().exponent


@pytest.fixture(scope="module")
def wages(shared):
    return fs.fit("wage ~ education + female", pd.read_csv(shared / "cps.csv"))


def test_cps_classical(wages):
    fit = wages.using(vcov="classical")
    assert_prints(fit.coef, "-14.081788 2.958174 -7.533067")
    assert_prints(fit.coefci(), "-14.932204 -13.231372 2.898643 3.017705 -7.863490 -7.202643")
    assert_prints(fit.coefci(0.99), "-15.199440 -12.964137 2.879936 3.036412 -7.967322 -7.098811")


def test_cps_robust(wages):
    fit = wages.using(vcov="HC3")
    assert_prints(fit.vcov.iloc[0], "0.25013606 -0.019590435 0.013394891")
    assert_prints(fit.vcov.iloc[1], "-0.01959043 0.001609169 -0.002173848")
    assert_prints(fit.vcov.iloc[2], "0.01339489 -0.002173848 0.026131235")
    assert_prints(fit.se, "0.50013604 0.04011445 0.16165158")
    assert_prints(fit.coefci(0.99), "-15.370102 -12.793475 2.854842 3.061506 -7.949469 -7.116664")
    assert_prints(wages.using(vcov="HC1").se, "0.50007811 0.04011017 0.16164436")


def test_cps_dfadjust(wages):
    assert_prints(wages.se.iloc[1:], "0.04011171701 0.16164558482")
    assert_prints(wages.dof.iloc[1:], "11276.868950 46230.754847")


@pytest.mark.parametrize(
    ("terms", "printed"),
    [
        ("STR", "678.371140 719.4948 -3.310516 -1.2491"),
        ("STR + english", "668.7102930 703.3541961 -1.9604231 -0.2421682 -0.7112962 -0.5882574"),
        (
            "STR + english + lunch",
            "689.0614539 711.2384604 -1.5364346 -0.4601833 -0.1869188 -0.0562281 "
            "-0.5951529 -0.4995380",
        ),
        (
            "STR + english + lunch + expenditure",
            "645.329067184 686.64732942 -0.882408250 0.41163186 -0.192981575 -0.06370184 "
            "-0.592410029 -0.50037547 0.001738419 0.00550568",
        ),
    ],
)
def test_caschools_hc3_intervals(terms, printed):
    assert_prints(fs.fit(f"score ~ {terms}", fs.datasets.caschools(), vcov="HC3").coefci(), printed)


def test_caschools_dfadjust():
    fit = fs.fit("score ~ STR + english", fs.datasets.caschools())
    assert_prints([fit.se["STR"], fit.dof["STR"]], "0.434167432777 111.879503447")
    fit = fit.using(cluster="county")
    assert_prints(fit.se, "16.351529222135 0.781198297699 0.030841098869")
    assert_prints(fit.dof, "19.697585891 19.946254594 16.119642175")
    assert_prints(fit.using(dof="IK").dof, "9.6926987753 9.9862224068 16.5150926093")


@pytest.mark.parametrize(
    ("vcov", "term", "printed"),
    [
        ("stata", "alcohol", "3.586388 .550515 6.51 0.000 2.434147 4.73863"),
        ("stata", "Intercept", "10.85482 2.119993 5.12 0.000 6.417625 15.29202"),
        ("classical", "alcohol", "3.586388 .7541228 4.76 0.000 2.007991 5.164786"),
        ("classical", "Intercept", "10.85482 2.802408 3.87 0.001 4.989313 16.72033"),
    ],
)
def test_wine_as_in_stata(shared, vcov, term, printed):
    fit = fs.fit("liver ~ alcohol", pd.read_csv(shared / "wine.csv"), vcov=vcov)
    assert_prints(fit.tidy().loc[term].drop("dof"), printed)
