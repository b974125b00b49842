"""The command line."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fastsandwich as fs
from fastsandwich.cli import main


def test_json_holds_the_python_calls_numbers(capsys):
    options = "--cluster county --dof IK --bootstrap STR --reps 99 --seed 1 --format json"
    assert main(["fit", "score ~ STR", "caschools", *options.split()]) == 0
    out = json.loads(capsys.readouterr().out)
    r = fs.fit("score ~ STR", fs.datasets.caschools(), cluster="county", dof="IK")
    assert out["coefficients"][1] == {"term": "STR", **r.tidy().loc["STR"]}
    assert tuple(out["bootstrap"]["ci"]) == r.bootstrap("STR", reps=99, seed=1).ci


def test_standard_input_and_a_plot(capsys, monkeypatch, tmp_path):
    d = fs.datasets.cps1985()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(d.to_csv().encode())))
    formula, picture = "log(wage) ~ age | sector", tmp_path / "plot.png"
    assert main(["fit", formula, "-", "--format", "csv", "--plot", str(picture)]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0).rename_axis(None)
    pd.testing.assert_frame_equal(table, fs.fit(formula, d).tidy())
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["wage ~ agee", "cps1985"], "Did you mean 'age'"),
        (["wage ~ age", "nowhere.csv"], "No such file"),
        (["wage ~ age", "cps1985", "--vcov", "HC9"], "Unknown vcov"),
        (["wage ~ age", "cps1985", "--level", "95"], "between 0 and 1"),
        (["wage ~ age", "cps1985", "--seed", "1"], "--bootstrap"),
    ],
)
def test_bad_input_exits_with_two(capsys, arguments, message):
    assert main(["fit", *arguments]) == 2
    out, err = capsys.readouterr()
    assert not out and message in err and "Traceback" not in err


def test_tied_draws_give_a_range_in_every_format(capsys, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(200) % 20, "x": rng.normal(size=200)})
    data = data.assign(inside=data.x * (data.g < 3), y=data.x + rng.normal(size=200))
    data.to_csv(path := tmp_path / "tied.csv", index=False)
    arguments = ["fit", "y ~ inside | g", str(path), "--cluster", "g", "--bootstrap", "inside"]
    fit = fs.fit("y ~ inside | g", data, cluster="g")
    counted = fit.bootstrap("inside", seed=1, count_ties=True).pvalue
    assert main([*arguments, "--seed", "1", "--format", "json"]) == 0
    test = json.loads(capsys.readouterr().out)["bootstrap"]
    assert test["pvalue_range"] == [test["pvalue"], counted] and counted > test["pvalue"] + 0.2
    assert main([*arguments, "--seed", "1", "--format", "csv"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="term")
    assert table.loc["bootstrap: inside = 0 (ties counted)", "p_value"] == pytest.approx(counted)


def test_help_does_not_import_numba():
    command = [sys.executable, "-X", "importtime", "-m", "fastsandwich", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "replicate" in done.stdout and "numba" not in done.stderr


def test_marks_for_missing_and_columns_kept_as_typed(capsys, tmp_path):
    (path := tmp_path / "d.csv").write_text("y,id\n1,01\n2,01\n-99,1\n4,1\n7,1\n-98,01\n")
    assert main(["fit", "y ~ C(id)", str(path), "--na=-99,-98", "--text=id", "--format=json"]) == 0
    rows = json.loads(capsys.readouterr().out)["coefficients"]
    estimates = {row["term"]: row["estimate"] for row in rows}
    assert estimates == pytest.approx({"Intercept": 1.5, "C(id)[T.1]": 4})


@pytest.mark.parametrize(
    ("style", "shown"), [("text", r"\u0141ód\u017a".encode("cp1252")), ("latex", "Łódź".encode())]
)
def test_a_level_that_the_console_cannot_encode(monkeypatch, tmp_path, style, shown):
    (path := tmp_path / "d.csv").write_bytes("y,town\n1,Kiel\n2,Kiel\n4,Łódź\n7,Łódź\n".encode())
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["fit", "y ~ town", str(path), "--format", style]) == 0
    console.flush()
    assert shown in console.buffer.getvalue()


def test_short_forms_of_flags_keep_their_meaning(capsys):
    short = ["--c", "county", "--f=csv", "--l", "0.9"]
    whole = ["--cluster", "county", "--format", "csv", "--level", "0.9"]
    printed = []
    for flags in (short, whole):
        assert not main(["fit", "score ~ STR", "caschools", *flags])
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]


def test_a_bad_setting_is_an_error_and_no_traceback(monkeypatch):
    monkeypatch.setenv("FASTSANDWICH_KERNELS", "fast")
    command = [sys.executable, "-m", "fastsandwich", "fit", "wage ~ age", "cps1985"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 2
    assert run.stderr.startswith("error: FASTSANDWICH_KERNELS must be")
