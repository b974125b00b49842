"""Formulas as R's and formulaic's users write them, and hypotheses."""

import json
import pickle
import random
from pathlib import Path

import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastsandwich as fs
from fastsandwich.frontend.formula.hypotheses import parse_hypotheses

R = json.loads((Path(__file__).parent / "reference" / "formulas.json").read_text())


@pytest.fixture
def d():
    d = fs.datasets.cps1985()
    extra = {"years.school": d.education, "job years": d.experience, "âge": d.age}
    d = d.assign(**extra, **dict.fromkeys(["lambda", "class", "C", "I"], d.age))
    return d.assign(patchy=d.age.where((d.index + 1) % 7 > 0))


@pytest.mark.parametrize(("formula", "theirs"), R.items())
def test_r_formulas(d, formula, theirs):
    r = fs.fit(formula, d)
    assert r.nobs == theirs["n"]
    assert_allclose([r.coef, r.se], [theirs["coef"], theirs["se"]], rtol=1e-8)


def halve(values):
    return values / 2


@pytest.mark.parametrize(
    "right",
    [
        "education + âge + `job years`",
        "np.log(age) + I(age**2) + halve(education)",
        'C(sector, Treatment("other")) * female + C(education > 12)',
        "C(occupation, contr.sum) + bs(age, df=4) + center(education)",
        "0 + gender:sector + {age + 1}",
        "0 + occupation",
        "0 + age:education:sector + C(union)",
        "C(sector, contr.helmert) * gender * age",
    ],
)
def test_names_and_columns_are_formulaics(d, right):
    d = d.drop(columns=["C", "I"])
    x = formulaic.model_matrix(right, d)
    r = fs.fit(f"wage ~ {right}", d)
    assert list(r.coef.index) == list(x.columns)
    assert_allclose(r.coef, np.linalg.lstsq(x.to_numpy(float), d.wage)[0], rtol=1e-8)


@pytest.mark.parametrize("power", ["age^2", "age**2"])
def test_a_bare_power_warns(d, power):
    with pytest.warns(fs.FastSandwichWarning, match=r"I\(age\^2\)"):
        assert list(fs.fit(f"wage ~ {power}", d).coef.index) == ["Intercept", "age"]


def test_the_dot_leaves_out_what_has_another_role(d):
    d = d[["wage", "age", "female", "patchy", "sector", "union", "education"]]
    r = fs.fit("log(wage) ~ . - patchy | union", d, cluster="sector", weights="education")
    assert (list(r.coef.index), r.nobs) == (["age", "female"], 534)


def test_the_callers_namesakes_do_not_hide_the_functions(d):
    from math import log  # noqa: F401

    from formulaic.transforms import C  # noqa: F401

    scale = 2.0
    r = fs.fit("wage ~ log(age) + C(union) + scale(age) + I(female * scale)", d)
    plain = fs.fit("wage ~ np.log(age) + union + age + female", d)
    assert r.coef.iloc[-1] * scale == pytest.approx(plain.coef["female"])


def test_predict_refuses_a_mean_of_the_new_rows(d):
    with pytest.raises(fs.FastSandwichError, match="center"):
        fs.fit("wage ~ I(age - mean(age))", d).predict(d.head())


def test_a_lambda_does_not_stop_pickling(d):
    twice = lambda values: 2 * values  # noqa: E731, F841
    r = fs.fit("wage ~ twice(age)", d)
    assert pickle.loads(pickle.dumps(r)).tidy().equals(r.tidy())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("wage ~ educaton", "Did you mean 'education'"),
        ("wage ~ log(educaton)", "Did you mean 'education'"),
        ("wage ~ sqr(age)", "Did you mean 'sqrt'"),
        ("sector ~ age", "must hold numbers"),
        ("wage ~ age + wage", "right side too"),
        ("wage ~ log(experience)", r"'log\(experience\)' is infinite on 11 rows"),
        ("wage age", "one response"),
        ("wage ~ log(age", "never closed"),
        ("wage ~ age | sector | union", "at most one"),
    ],
)
def test_errors_name_the_cause(d, formula, message):
    with pytest.raises(fs.FastSandwichError, match=message):
        fs.fit(formula, d)


@pytest.mark.parametrize(
    ("text", "weights", "value"),
    [
        ("a", [1, 0, 0, 0], 0),
        ("a - 2*a:b = 1e-3", [1, -2, 0, 0], 0.001),
        ("-(a + C(g)[T.b]) / 2 + 1 == I(x**2)", [-0.5, 0, -0.5, -1], -1),
        ({"a:b": 3}, [0, 3, 0, 0], 0),
        (np.arange(4), [0, 1, 2, 3], 0),
    ],
)
def test_hypotheses(text, weights, value):
    parsed = parse_hypotheses(text, ["a", "a:b", "C(g)[T.b]", "I(x ** 2)"])
    assert (parsed.weights.tolist(), parsed.values.tolist()) == ([weights], [value])


@pytest.mark.filterwarnings("ignore")
def test_any_string_gives_a_result_or_our_error(d):
    rng, d = random.Random(0), d.iloc[::9]
    r = fs.fit("wage ~ age + female", d)
    words = (
        "age female sector patchy 0 1 2.5 1e999 + + - * : / ^ ( ) ( ) I( log( C( poly( , = | ~ ."
    )
    words = [
        *words.split(),
        *["age", "female", "+"] * 4,
        "`",
        "'",
        " ",
        "&",
        "!",
        "%in%",
        "{",
        "}",
        "[",
        "]",
        "\0",
        "é",
        "\n",
    ]
    results = 0
    for _ in range(2500):
        text = rng.choice(["", " "]).join(rng.choices(words, k=rng.randint(0, 6)))
        for call, argument in ((lambda f: fs.fit(f, d), f"wage ~ {text}"), (r.contrast, text)):
            try:
                results += call(argument) is not None
            except fs.FastSandwichError:
                continue
    assert results > 100
