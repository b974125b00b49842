"""Files and real workers: the command line, and a cluster of two processes on loopback."""

import io
import os
import time

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import fastsandwich as fs
from fastsandwich.cli import main

FORMULA = "score ~ STR + english + grades"


@pytest.fixture(scope="module")
def schools():
    return fs.datasets.caschools()


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster:
        yield cluster


def write(schools, folder, kind):
    for i in range(4):
        part = schools.iloc[i::4]
        if kind == "parquet":
            part.to_parquet(folder / f"{i}.parquet")
        else:  # Each file in its own dialect.
            part.to_csv(folder / f"{i}.csv.gz", sep=",;"[i % 2], decimal=".,"[i % 2], index=False)
    (folder / "_SUCCESS").touch()


def assert_command_agrees(capsys, schools, *arguments):
    assert main(["fit", FORMULA, *arguments, "--cluster", "county", "--format", "csv"]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out), index_col=0).rename_axis(None)
    assert_frame_equal(table, fs.fit(FORMULA, schools, cluster="county").tidy(), rtol=1e-9, atol=0)
    assert "100%" in err and "partitions" in err


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("pattern", ["", "[0-9].*"])
def test_a_folder_or_a_glob(capsys, tmp_path, schools, kind, pattern):
    write(schools, tmp_path, kind)
    assert_command_agrees(capsys, schools, str(tmp_path / pattern))


def test_a_column_that_folder_names_hold(capsys, tmp_path, schools):
    schools.to_parquet(tmp_path, partition_cols=["grades"])
    assert_command_agrees(capsys, schools, str(tmp_path))


@pytest.mark.parametrize(
    ("kind", "name", "content", "message"),
    [
        (None, "_SUCCESS", b"", "No file was found"),
        ("parquet", "9.csv", b"a,b\n1,2\n", "Beside the Parquet files"),
        ("parquet", "9.parquet", b"PAR1 cut short", "Check that the files are whole"),
        ("csv", "9.csv", b"score,b\n1,2\n", "In '9.csv': Unknown column"),
    ],
)
def test_bad_files_exit_with_two(capsys, tmp_path, schools, kind, name, content, message):
    if kind:
        write(schools, tmp_path, kind)
    (tmp_path / name).write_bytes(content)
    assert main(["fit", FORMULA, str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_the_command_line_on_a_scheduler(capsys, tmp_path, schools, cluster, kind):
    write(schools, tmp_path, kind)
    before = cluster.scheduler.n_tasks
    assert_command_agrees(capsys, schools, str(tmp_path), "--scheduler", cluster.scheduler_address)
    assert cluster.scheduler.n_tasks > before


def test_an_error_on_a_worker_reaches_the_caller(schools, cluster):
    with Client(cluster), pytest.raises(fs.FastSandwichError, match="infinite"):
        fs.fit("score ~ log(english)", dd.from_pandas(schools, npartitions=6))


@pytest.mark.parametrize("by", ["county", None])
def test_a_worker_ends_during_a_fit(tmp_path, schools, cluster, by):
    ended = tmp_path / "ended"

    def read(i):
        (tmp_path / f"read by {os.getpid()}").touch()
        time.sleep(0.02)
        # By its fourth partition a worker holds sums, which are lost with it.
        os.environ[str(ended)] = os.environ.get(str(ended), "") + "x"
        if len(os.environ[str(ended)]) == 4:
            try:
                ended.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return schools.iloc[i::20]

    frame = dd.from_map(read, range(20), meta=schools.iloc[:0])
    with Client(cluster) as client:
        client.wait_for_workers(2)
        disturbed = fs.fit(FORMULA, frame, cluster=by).tidy()
        assert ended.exists() and not (tmp_path / f"read by {os.getpid()}").exists()
        assert_frame_equal(disturbed, fs.fit(FORMULA, frame, cluster=by).tidy(), check_exact=True)
    assert_frame_equal(disturbed, fs.fit(FORMULA, schools, cluster=by).tidy(), rtol=1e-9, atol=0)
