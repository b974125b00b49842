"""The built wheel works by itself: outside the checkout, with no extras, and with no cache."""

import os
import subprocess
import sys
from pathlib import Path

import fastsandwich as fs

ROOT = Path(__file__).parents[1]
SCRIPT = """
import sys
readers = ("pyarrow", "pyreadstat", "python_calamine", "rdata")
for extra in ("matplotlib", "maketables", "statsmodels", "polars", "dask", *readers):
    sys.modules[extra] = None
import fastsandwich as fs
from fastsandwich.cli import main
assert ".whl" in fs.__file__
fs.datasets.cps1985().to_csv("wages.csv")
raise SystemExit(main(["fit", "wage ~ age", "wages.csv", "--vcov", "classical"]))
"""


def test_the_wheel_runs_where_nothing_can_be_written(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    # Imported from the archive, the package's folder is read-only even for root.
    settings = {"PYTHONPATH": str(next(tmp_path.glob("*.whl"))), "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT]
    out = subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings, text=True)
    assert out.strip() == str(fs.fit("wage ~ age", fs.datasets.cps1985(), vcov="classical"))
