"""The peers. Each goes from a data frame to its result, and returns (seconds, answer)."""

import importlib
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from bench.data import formula, slopes
from bench.measure import REPEAT_SECONDS, Unavailable, timed

CAP_SECONDS = 15
R_HINT = "install R with sandwich, lmtest, clubSandwich, estimatr and plm"


def require(module):
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise Unavailable(f"no {error.name}: pip install '.[bench]'") from error


def statsmodels(data):
    ols, model = require("statsmodels.formula.api").ols, formula(data)

    def work():
        fit = ols(model, data).fit(cov_type="HC2", use_t=True)
        fit.conf_int()
        return fit

    seconds, fit = timed(work)
    return seconds, np.concatenate([fit.params[slopes(data)], fit.bse[slopes(data)]])


def pyfixest(data, cluster="g", weights=None):
    feols, model = require("pyfixest").feols, formula(data)

    def work():
        fit = feols(model, data, vcov={"CRV1": cluster}, weights=weights)
        fit.confint()
        return fit

    seconds, fit = timed(work)
    return seconds, np.concatenate([fit.coef()[slopes(data)], fit.se()[slopes(data)]])


def wildboottest(data, reps):
    """With clusters it compiles its draw loop on every call, so even a warm time includes that."""
    ols, model = require("statsmodels.formula.api").ols, formula(data)
    test = require("wildboottest.wildboottest").wildboottest
    seconds, table = timed(
        lambda: test(ols(model, data), reps, data.get("g"), "x1", seed=1, show=False)
    )
    statistic, pvalue = (np.ravel(table.loc["x1", name])[0] for name in ["statistic", "p-value"])
    if "g" not in data:
        # Its HC1 scales by (n − 1)/(n − k), where sandwich and Stata use n/(n − k).
        statistic *= np.sqrt(1 - 1 / len(data))
    return seconds, (statistic, pvalue)


def in_r(peer, data):
    """Run a peer of peers.R. One that reaches the cap is stopped, and its answer is None."""
    if not shutil.which("Rscript"):
        raise Unavailable(R_HINT)
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, "data"), Path(folder, "log")
        data.to_numpy(float).T.tofile(path)
        script, model = Path(__file__).with_name("peers.R"), formula(data).split("|")[0]
        command = ["Rscript", script, peer, str(REPEAT_SECONDS), model, path, *data]
        with (
            log.open("w") as errors,
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as process,
        ):
            process.stdout.readline()  # The cap starts when R says that it is ready.
            try:
                process.wait(CAP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
                return CAP_SECONDS, None
            output = process.stdout.read()
        if process.returncode:
            message = " ".join(log.read_text().split())
            raise Unavailable(R_HINT) if "no package" in message else RuntimeError(message)
    seconds, *answer = map(float, output.split())
    return seconds, answer
