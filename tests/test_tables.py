"""`etable`: what it shows in each format, and that its stars follow its note."""

import html
import pickle
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fastsandwich as fs

FORMATS = ["html", "latex", "text", "markdown"]
SCHOOLS = fs.datasets.caschools().assign(high=lambda d: 1 * (d.score > 660), t=range(420))


def rows(fits, **options):
    """Return the Markdown table's lines by row, each a list of cells."""
    found = {}
    for line in fs.etable(fits, "markdown", **options).splitlines():
        if line.startswith("|") and ":--" not in line:
            first, *cells = (cell.strip() for cell in line.replace("\\", "")[1:-1].split("|"))
            if first or not found:
                current = found[first] = []
            current.append(cells)
    return found


def words(table):
    """Return what a reader sees, whatever the format."""
    if "</style>" in table:
        table = re.sub("<[^>]*>", " ", table.partition("</style>")[2])
    table = html.unescape(table).replace(r"$\times$", "×").replace(r"\textless{}", "<")
    return " ".join(re.sub(r"[\\{}]", "", table).split())


def stars(p):
    return "*" * sum(int(p < cutoff) for cutoff in (0.1, 0.05, 0.01))


@pytest.fixture(scope="module")
def fit():
    return fs.fit("score ~ STR + english", SCHOOLS, cluster="county", vcov="CR0")


@pytest.fixture(scope="module")
def many():
    return fs.fit_many("read + math ~ STR", SCHOOLS, by="grades", cluster="county")


def test_models_side_by_side_state_their_conventions():
    iv = fs.fit("score ~ english | STR ~ expenditure + computer", SCHOOLS, cluster="county")
    fits = [
        fs.fit("score ~ STR", SCHOOLS, cluster="county", weights="students", vcov="CR1S"),
        iv,
        fs.fit("high ~ STR", SCHOOLS, family="logit", vcov="HC0", dof="normal"),
        fs.fit("score ~ STR", SCHOOLS, time="t", vcov=fs.NeweyWest(4)),
    ]
    table, tests = rows(fits), iv.iv_tests()["statistic"]
    assert table["Estimator"] == [["WLS", "2SLS", "logit", "OLS"]]
    assert table["Clusters"] == [["county (45)", "county (45)", "-", "-"]]
    assert table["Weights"] == [["students, sampling", "-", "-", "-"]]
    assert table["S.E. type"] == [["CR1S", "CR2", "HC0", "NW"]]
    assert table["S.E. options"][1][3] == "4 lags"
    dof = ["G - 1", "Bell-McCaffrey", "normal distribution", "n - k"]
    assert table["Degrees of freedom"] == [dof]
    assert [line[1] for line in table["Instruments"]] == ["expenditure", "computer"]
    assert table["First-stage F"] == [["-", f"{tests['first stage: STR']:.2f}", "-", "-"]]
    assert table["Effective F"][0][1] == f"{tests['effective F']:.2f}"
    assert table["STR"][0] == [f"{f.coef['STR']:.3f}{stars(f.pvalue['STR'])}" for f in fits]


@pytest.mark.parametrize("format", FORMATS)
def test_terms_are_named_alike_and_the_note_explains_the_stars(format):
    d = SCHOOLS.assign(hour=np.tile(["09:30", "10:30"], 210), k=np.arange(420) % 3)
    d["cost[usd]"], d["a:b"] = d.expenditure, d.lunch
    formula = "score ~ STR*grades + C(k) + i(hour, income) + poly(english, 2) + `cost[usd]` + `a:b`"
    table = fs.etable(fs.fit(formula, d), format, labels={"STR": "Size"})
    for name in [
        *("Size × grades=KK-08", "k=2", "hour=10:30 × income", "poly(english, 2)[1]"),
        *("cost[usd]", "a:b", "* p < 0.1, ** p < 0.05, *** p < 0.01, from the two-sided t test"),
    ]:
        assert name in words(table)
    assert isinstance(table, str) and "<table" in table._repr_html_()
    assert pickle.loads(pickle.dumps(table)) == table


GROUPED = SCHOOLS.assign(g=np.tile(["a", "b", "c_"], 140))


@pytest.mark.parametrize(
    ("second", "data", "label"),
    [
        ("C(g, Treatment('c_'))", GROUPED, "g=b (vs c_)"),
        ("i(g, ref='c_')", GROUPED, "g=b (vs c_)"),
        ("i(g, ref=c('c_', 'a'))", GROUPED, "g=b (vs a, c_)"),
        ("0 + g", GROUPED, "g=b"),
        ("g", GROUPED.replace({"g": {"a": "_"}}), "g=b (vs _)"),
        ("g", GROUPED.replace({"g": {"a": ""}}), 'g=b (vs "")'),
        ("i(g, ref='c_')", dd.from_pandas(GROUPED, 2), "g=b (vs c_)"),
    ],
)
@pytest.mark.parametrize("first", ["g", "i(g, ref='a')"])
def test_a_level_has_a_row_for_each_base(first, second, data, label):
    fits = [fs.fit(f"score ~ {first}", GROUPED), fs.fit(f"score ~ {second}", data)]
    one, other = (f"{fit.coef[fit.terms(r'b]?$')].item():.3f}" for fit in fits)
    table = rows(fits, coef_fmt="b:.3f")
    assert table["g=b (vs a)"] == [[one, ""]]
    assert table[label] == [["", other]]


def filled(fits, **options):
    """Return which fits have a cell in each line of the rows for `g`."""
    lines = fs.etable(fits, "markdown", **options).replace("\\", "").splitlines()
    cells = [[cell.strip() for cell in line[1:-1].split("|")] for line in lines if "| g=" in line]
    return [(label, *map(bool, own)) for label, *own in cells]


def test_the_spellings_of_one_category_share_their_rows():
    fits = [fs.fit(f"score ~ {right}", GROUPED) for right in ("g", "C(g)", "i(g, ref='a')")]
    assert filled(fits) == [("g=b", True, True, True), ("g=c_", True, True, True)]


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("separated", "expected"),
    [
        ("a", [("g=b (vs a)", True, False), ("g=b (vs c_)", False, True), ("g=c_", True, False)]),
        ("c_", [("g=b", True, True), ("g=c_", True, False)]),
    ],
)
@pytest.mark.parametrize("right", ["g", "C(g, Treatment('a'))"])
def test_a_separated_level_moves_the_base_just_if_it_was_the_base(separated, expected, right):
    d = GROUPED.assign(fewer=GROUPED.students * (GROUPED.g != separated))
    fits = [fs.fit(f"{y} ~ {right}", d, family="poisson") for y in ("students", "fewer")]
    assert filled(fits) == expected


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("options", [{}, {"weights": "students", "cluster": "f"}])
@pytest.mark.parametrize("on_dask", [False, True])
def test_a_level_that_the_effects_make_collinear_is_the_base(options, on_dask):
    d = GROUPED.assign(f=GROUPED.t // 21, tr=1 * (GROUPED.t < 210))
    d = dd.from_pandas(d, 2) if on_dask else d
    rights = ["i(g, tr) | g", "i(g, tr) | f + g", "i(g, tr, ref='c_') | f + g"]
    fits = [fs.fit(f"score ~ {right}", d, **{"cluster": "f"} | options) for right in rights]
    assert filled(fits, keep="::b") == [
        ("g=b × tr", True, False, False),
        ("g=b × tr (vs c_)", False, True, True),
    ]


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_level_that_another_column_repeats_moves_no_base():
    d = GROUPED.assign(twin=1 * (GROUPED.g == "c_"))
    fits = [fs.fit(f"score ~ {right}", d, weights="students") for right in ("g", "twin + g")]
    assert filled(fits) == [("g=b", True, True), ("g=c_", True, False)]


@pytest.mark.parametrize("format", FORMATS)
def test_the_base_is_named_just_where_it_differs(format):
    a, c = (fs.fit(f"score ~ i(g, STR, ref='{base}')", GROUPED) for base in ("a", "c_"))
    assert "(vs" not in words(fs.etable([a, a.using(vcov="HC1")], format))
    table = words(fs.etable([a, c], format, keep=["g::b:STR"], exact_match=True))
    assert "g=b × STR (vs a)" in table and "g=b × STR (vs c_)" in table


def test_names_from_the_data_stay_text():
    name = "<b>_$&%|"
    d = SCHOOLS.assign(**{f"{name}{x}": SCHOOLS[x] for x in ("county", "students", "computer")})
    d[f"{name}+e"], d["g"] = d.t % 3, np.where(d.t % 2, name, "other")
    formula = f"score ~ english | `{name}+e` | STR ~ `{name}computer`"
    fits = fs.fit_many(formula, d, by="g", cluster=f"{name}county", weights=f"{name}students")
    escaped = {
        "html": "&lt;b&gt;_$&amp;%|",
        "latex": r"\textless{}b\textgreater{}\_\$\&\%\textbar{}",
        "markdown": r"&lt;b&gt;\_\$&amp;%\|",
    }
    for format, text in escaped.items():
        table = fs.etable(fits, format)
        assert "<b>" not in table
        assert all(text + end in table for end in ("county", "students", "computer", "+e effects"))
    options = {"caption": name, "notes": name, "labels": {"STR": name}, "model_heads": [name] * 2}
    assert "<b>" not in fs.etable(fits, **options) + fs.etable(fits, "markdown", **options)


def test_groups_head_the_columns_in_their_order(many):
    assert rows(many)[""][0][:2] == ["(1) grades = KK-06, read", "(2) grades = KK-06, math"]
    assert re.findall(r">\((\d)\)<", fs.etable(many)) == list("1234")


def test_stars_follow_the_bootstrap_where_it_is_shown():
    fit = fs.fit("math ~ STR", SCHOOLS, cluster="county", vcov="CR0")
    test = fit.bootstrap_table("STR", multipliers="webb", alternative="greater", reps=999, seed=1)
    p = test.loc["STR", "p_value"]
    assert stars(p) != stars(fit.pvalue["STR"])
    table, b = rows([fit, fit], bootstrap=[test, None]), f"{fit.coef['STR']:.3f}"
    assert table["STR"][0] == [b + stars(p), b + stars(fit.pvalue["STR"])]
    assert table["STR"][2] == [f"[{p:.3f}]", ""]
    assert len(table["Intercept"]) == 2 and table["Intercept"][0][0].endswith("***")
    note = words(fs.etable(fit, "text", bootstrap=test, notes="Mine."))
    assert "Mine. Wild bootstrap" in note and "greater" in note and "999 webb" in note


def test_few_draws_earn_few_stars(fit):
    test = fit.bootstrap_table("english", reps=19, ci=False, seed=1)
    assert test.loc["english", "p_value"] == 0
    estimate, _, p = rows(fit, bootstrap=test)["english"]
    assert estimate[0].count("*") == 1 and p == ["[&lt;0.053]"]


def test_a_p_value_in_doubt_is_starred_by_its_upper_end():
    fit = fs.fit("score ~ english", SCHOOLS, cluster=SCHOOLS.t % 4)
    with pytest.warns(fs.FastSandwichWarning, match="tie"):
        test = fit.bootstrap_table("english", ci=False)
    estimate, _, p = rows(fit, bootstrap=test)["english"]
    assert "*" not in estimate[0] and p == ["[0.000 to 0.125]"]


@pytest.mark.parametrize("column", ["p_value", "p_adjusted"])
def test_the_bootstrap_of_many_fits(many, column):
    test = many.bootstrap("STR", reps=999, ci=False, seed=1)
    options = {"bootstrap": test, "adjusted": column == "p_adjusted"}
    estimates, _, shown = rows(list(many.values())[::-1], **options)["STR"]
    assert shown[::-1] == [f"[{p:.3f}]" for p in test[column]]
    assert [cell.lstrip("-.0123456789") for cell in estimates[::-1]] == [*map(stars, test[column])]
    assert ("Romano-Wolf" in fs.etable(many, **options)) == options["adjusted"]


def test_2sls_takes_a_bootstrap_that_studentises_in_its_own_way():
    iv = fs.fit("score ~ english | STR ~ expenditure + computer", SCHOOLS, cluster="county")
    test = iv.bootstrap_table(reps=99, ci=False, seed=1)
    assert rows(iv, bootstrap=test)["STR"][2] == [f"[{test['p_value'].iloc[0]:.3f}]"]


def test_a_bootstrap_of_something_else_is_refused(fit, many):
    quick = {"reps": 99, "ci": False, "seed": 1}
    test = fit.bootstrap_table("STR", **quick)
    for fits, bootstrap, message in [
        (fit.using(cluster=SCHOOLS.t % 20), test, "not of that fit"),
        (fs.fit("score ~ STR", SCHOOLS, cluster="county", vcov="CR0"), test, "not of that fit"),
        (fit, many.bootstrap("STR", **quick), "not of that fit"),
        (many, many.bootstrap("STR = 1", **quick), "a term is zero"),
        ([fit, fit], [test], "an entry for each"),
        (fit, [fit.bootstrap("STR", **quick)], "not a whole bootstrap table"),
        (fit, pd.DataFrame({"p_value": [0.01]}, ["STR"]), "not a whole bootstrap table"),
    ]:
        with pytest.raises(fs.FastSandwichError, match=message):
            fs.etable(fits, bootstrap=bootstrap)
    with pytest.raises(fs.FastSandwichError, match="Pass bootstrap="):
        fs.etable(fit, adjusted=True)
    with pytest.warns(fs.FastSandwichWarning, match="boostrap"):
        fs.etable(fit, "text", boostrap=test)


@pytest.mark.parametrize("format", FORMATS)
def test_the_options_of_maketables(fit, format):
    def shown(**options):
        return words(fs.etable([fit], format, **options))

    assert f"({fit.se['STR']:.1f})" in shown(digits=1)
    assert "** p < 0.01, *** p < 0.001" in shown(signif_code=[0.001, 0.01, 0.05])
    assert "Stars" not in shown(coef_fmt="b:.2f (t:.2f)", head_order="", stats_order="")
    table = shown(model_stats=["N"], custom_model_stats={"Controls": ["yes"]}, notes="Mine.")
    assert "Controls" in table and "Mine." in table and "Clusters" not in table
    assert "english" not in shown(keep="nothing", caption="Title", tab_label="t")
