"""Summaries, tables and plots; and that the user's text stays text in them."""

import io
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest

import fastsandwich as fs
from fastsandwich.report import formats

matplotlib.use("Agg")
NAMES = ["<script>y", "<script>a&b_c", "=1+2%", "$x$"]


@pytest.fixture
def hostile():
    d = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 4)), columns=NAMES)
    d["<script>f_"] = d.index % 4
    return fs.fit("`<script>y` ~ . | `<script>f_`", d, cluster=d.index % 10)


def test_html_is_escaped(hostile):
    term = NAMES[1]
    results = [hostile, hostile.summary("stata"), hostile.wald(term), hostile.diagnostics(term)]
    pages = [result._repr_html_() for result in (*results, hostile.bootstrap(term, reps=9))]
    for page in (*pages, fs.etable([hostile, hostile]), formats.to_markdown(hostile.tidy())):
        assert "<script" not in page and "&lt;script&gt;a&amp;b" in page


def test_latex_is_escaped(hostile):
    for page in (formats.to_latex(hostile.tidy()), fs.etable([hostile], "latex")):
        assert r"\textless{}script\textgreater{}a\&b\_c" in page and r"=1+2\%" in page
        assert "<script" not in page and r"\$x\$" in page


def test_csv_holds_no_formula(hostile):
    assert "\n'=1+2%," in formats.to_csv(hostile.tidy())


def test_maketables_reads_a_fit():
    import maketables

    r = fs.fit("wage ~ education", fs.datasets.cps1985())
    assert f"({r.se['education']:.3f})" in maketables.ETable([r]).make(type="tex")


@pytest.mark.parametrize("style", ["r", "stata"])
def test_the_summary_states_its_conventions(style):
    d = fs.datasets.caschools().assign(copy=lambda d: d.STR)
    d.loc[1, "STR"] = np.nan
    with pytest.warns(fs.FastSandwichWarning, match="'copy'"):
        r = fs.fit(
            "score ~ STR + copy | grades", d, vcov="HC1", cluster="county", weights="students"
        )
    for fact in [
        "'HC1' means CR1S",
        f"(n-1)/(n-k) = {45 / 44 * 418 / 416:.6g}",
        "clusters (G - 1)",
        "grades (2 levels)",
        "students, sampling",
        "dropped 1 with missing",
        "dropped 1 as collinear",
        "Within R-squared",
    ]:
        assert fact in r.summary(style)


def test_the_summaries_print_the_published_digits(shared):
    cps, wine = (pd.read_csv(shared / name) for name in ("cps.csv", "wine.csv"))
    words = str(fs.fit("wage ~ education + female", cps, vcov="classical")).replace(",", "").split()
    printed = "-45.071 -9.035 244.491 -14.08179 0.43388 -32.45 97.39 -44.69 18.76 0.1797 5559"
    assert set(printed.split()) <= set(words)
    words = str(fs.fit("liver ~ alcohol", wine, vcov="stata").summary("stata")).split()
    printed = "3.586388 .550515 6.51 0.000 2.434147 4.73863 _cons 2.119993 6.417625 15.29202"
    assert set(printed.split()) <= set(words)


@pytest.mark.parametrize("kind", ["coef", "compare", "qq", "spread", "leverage"])
def test_plots_draw(hostile, kind):
    ax = hostile.plot(kind)
    ax.figure.canvas.draw()
    points = {"coef": 3, "compare": len(hostile.compare(NAMES[1]))}.get(kind, 40)
    assert len(ax.lines[0].get_xdata()) == points
    matplotlib.pyplot.close("all")


def test_a_missing_extra_gives_the_command(hostile, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(fs.FastSandwichError, match="pip install matplotlib"):
        hostile.plot("coef")


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"keep": ["treat_post"]}, [r"treat\_post"]),
        ({"keep": r"^\w+_"}, [r"treat\_post", r"age\_2"]),
        ({"drop": "age_2", "exact_match": True}, [r"treat\_post", "education"]),
        ({"order": ["age_2"], "drop": "edu"}, [r"age\_2", r"treat\_post"]),
        ({"keep": "nothing"}, []),
        ({"keep": "_post", "labels": {"treat_post": r"$\tau$"}}, [r"$\tau$"]),
    ],
)
def test_latex_options_name_the_terms_as_they_are(options, rows):
    d = fs.datasets.cps1985().rename(columns={"female": "treat_post", "age": "age_2"})
    r = fs.fit("wage ~ treat_post + education + age_2 | sector", d)
    firsts = [line.split(" & ")[0] for line in fs.etable([r], "latex", **options).splitlines()]
    terms = {r"treat\_post", r"age\_2", "education", r"$\tau$"}
    assert [name for name in firsts if name in terms] == rows


def test_a_summary_prints_on_a_console_that_lacks_a_letter(monkeypatch):
    r = fs.fit("y ~ town", {"y": [1, 2, 4, 7], "town": ["Kiel", "Kiel", "Łódź", "Łódź"]})
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(r, flush=True)
    assert r"\u0141ód\u017a" in console.buffer.getvalue().decode("cp1252")
    assert "Łódź" in r._repr_html_()


def test_diagnostics_say_what_they_count():
    fit = fs.fit("score ~ STR", fs.datasets.caschools())
    assert "420 rows" in repr(fit.diagnostics("STR"))
    assert "45 clusters" in repr(fit.using(cluster="county").diagnostics("STR"))


def test_many_hypotheses_have_a_line_each():
    fit = fs.fit("wage ~ occupation", fs.datasets.cps1985())
    terms = fit.terms("occupation")
    assert repr(fit.wald(terms)).splitlines()[1:-1] == [f"  {term} = 0" for term in terms]
    assert len(repr(fit.wald(terms[0])).splitlines()) == 2
