"""Our time beside the peers', the fastest first. A ratio is shown once the answers agree."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose

from bench import peers
from bench.capped import Outcome, in_python, in_r
from bench.data import CUTOFF_KM, LAGS, PANEL_LAGS, Case, outcomes, slopes
from bench.measure import Place, Result, Row, Unavailable, duration, timed, times, verdict

HEADS = ("Work", "fastsandwich", "Fastest peer", "Speed-up", "Other peers, and our speed-up")


class Peer(NamedTuple):
    """`check(case, data, our result, its answer)` raises unless the two agree."""

    name: str
    run: Callable[[Case], Outcome]
    check: Callable
    computes: str = ""  # if that is less than we do
    least: float | None = None  # the target for our speed-up

    def target(self, least):
        return self._replace(least=least)

    def label(self, case):
        rougher = self.computes not in ("", case.estimator)
        return f"{self.name} ({self.computes})" if rougher else self.name

    def checked(self, case, data, result):
        outcome = self.run(case)
        if not outcome.stopped:
            try:
                self.check(case, data, result, outcome.answer)
            except AssertionError as error:
                raise AssertionError(f"{self.name}'s answer differs from ours") from error
        return outcome


def _race(case, rivals, work):
    data = case.data()
    our_work = work(case, data)
    before, result = timed(our_work)
    raced, finished, stopped, remarks = [], [], [], []
    for peer in rivals:
        try:
            raced.append((peer, peer.checked(case, data, result)))
        except Unavailable as reason:
            remarks.append(f"{peer.name} left out: {reason}")
    # A peer gets the better of two timings, and a shared machine's speed drifts between them.
    after, _ = timed(our_work)
    ours = min(before, after)
    remarks.append(f"ours {duration(before)}, then {duration(after)}")
    for peer, theirs in raced:
        if theirs.stopped:
            stopped.append(f"{peer.label(case)} stopped at {theirs.stopped}")
        else:
            finished.append((theirs.seconds, f"{peer.label(case)} {duration(theirs.seconds)}"))
        if peer.least is not None:
            met = theirs.seconds / ours >= peer.least
            # A stopped peer's time is a lower bound, which can show a target met but not missed.
            if met or not theirs.stopped:
                remarks.append(f"{peer.name}: {verdict(f'{peer.least:g}×', met)}")
    ranked = [(shown, times(seconds / ours)) for seconds, shown in sorted(finished)]
    fastest = ranked[0] if ranked else ("", "")
    others = [f"{shown}, {ratio}" for shown, ratio in ranked[1:]]
    return Result([duration(ours), *fastest, "; ".join(others + stopped)], remarks)


def row(case, *rivals, place=Place.PRINT, work=Case.intervals, name=None):
    """Describe a workload: its data and method, its peers with any targets, and where it goes."""
    return Row(name or case.title, partial(_race, case, rivals, work), place)


def _same_fit(case, data, fit, answer, vcov=None):
    """`vcov` names the peer's estimator, under which to compare if it lacks ours."""
    if len(outcomes(data)) > 1:
        table = case.tables(data, vcov=vcov)()
        found = np.concatenate([table["estimate"], table["std_error"]])
    else:
        fit = fit.using(vcov=vcov) if vcov else fit
        parts = (fit.coef, fit.se, fit.dof)[: len(answer) // len(slopes(data))]
        assert len(parts) >= 2, "an answer has the estimates and their standard errors"
        found = np.concatenate([part[slopes(data)] for part in parts])
    # A peer's GLM stops on the deviance, and takes its weights from the step before. fixest's π
    # has six digits, which moves a few of Conley's millions of pairs.
    rtol, atol = (1e-4, 1e-8) if case.family or "lat" in data else (1e-6, 1e-9)
    assert_allclose(found, answer, rtol=rtol, atol=atol)


def _same_as_clubsandwich(case, data, fit, answer):
    if case.family:
        fit = case.intervals(data, weight_type="inverse_variance")()
    _same_fit(case, data, fit, answer)


def _in_r_with_family(peer, case, **options):
    return in_r(peer, case, **options, **({"family": case.family} if case.family else {}))


def _fixest(vcov):
    """`vcov` is in R, with {cluster} for the case's clusters."""
    return lambda case: _in_r_with_family("fixest", case, vcov=vcov.format(cluster=case.cluster))


def _fereg(**options):
    return partial(in_python, peers.fereg, **options)


_AS_CRV1, _AS_HC1 = partial(_same_fit, vcov="CRV1"), partial(_same_fit, vcov="HC1")

FEREG = Peer("fereg", _fereg(), _AS_CRV1, "CRV1")
FIXEST = Peer("fixest", _fixest("~{cluster}"), _AS_CRV1, "CRV1")
PYFIXEST = Peer("pyfixest", partial(in_python, peers.pyfixest), _AS_CRV1, "CRV1")
FEREG_HC1 = Peer("fereg", _fereg(vcov="hetero"), _AS_HC1, "HC1")
FIXEST_HC1 = Peer("fixest", _fixest("'hetero'"), _AS_HC1, "HC1")
STATSMODELS = Peer("statsmodels", partial(in_python, peers.statsmodels), _same_fit, "HC2")
SANDWICH = Peer("sandwich", partial(in_r, "sandwich"), _same_fit, "HC2")
DFADJUST = Peer("dfadjust", partial(in_r, "dfadjust"), _same_fit)
DIFF_DIFF = Peer("diff-diff", partial(in_python, peers.diff_diff), _same_fit)
ESTIMATR = Peer("estimatr", partial(in_r, "estimatr"), _same_fit)
PLM = Peer("plm with clubSandwich", partial(in_r, "plm"), _same_fit)
CLUBSANDWICH = Peer(
    "clubSandwich", partial(_in_r_with_family, "clubSandwich"), _same_as_clubsandwich
)

FEREG_NW = Peer("fereg", _fereg(vcov="NW", lag=LAGS, time_id="t"), _same_fit)
FIXEST_NW = Peer("fixest", _fixest(f"NW({LAGS}) ~ t"), _same_fit)
STATSMODELS_NW = Peer(
    "statsmodels",
    partial(in_python, peers.statsmodels, cov_type="HAC", maxlags=LAGS, use_correction=True),
    _same_fit,
)
FEREG_DK = Peer(
    "fereg", _fereg(vcov="DK", lag=PANEL_LAGS, time_id="year", panel_id="firm"), _same_fit
)
FIXEST_DK = Peer("fixest", _fixest(f"DK({PANEL_LAGS}) ~ year"), _same_fit)
FEREG_CONLEY = Peer(
    "fereg", _fereg(vcov="conley", lat="lat", lon="lon", cutoff=CUTOFF_KM), _same_fit
)
FIXEST_CONLEY = Peer("fixest", _fixest(f"conley({CUTOFF_KM}) ~ lat + lon"), _same_fit)


def _assert_same_test(statistic, pvalue, answer, reps):
    assert_allclose(statistic, answer[0], rtol=1e-6)
    # The draws differ. This is at least four standard errors of the difference.
    assert_allclose(pvalue, answer[1], atol=4 * np.sqrt(0.5 / reps))


def wildboottest(reps):
    def check(case, data, test, answer):
        _assert_same_test(test.statistic, test.pvalue, answer, reps)

    return Peer("wildboottest", partial(in_python, peers.wildboottest, reps=reps), check)


def fwildclusterboot(reps):
    def run(case):
        """It gets the fastest of its fitters and of its two algorithms for this bootstrap."""
        setups = [{"fitter": f, "algorithm": a} for f in ("lm", "feols") for a in ("fnw11", "11")]
        if "year" in case.terms:
            # Otherwise it makes dummies of both factors.
            setups += [{"fitter": "feols", "algorithm": "fnw11", "fe": fe} for fe in ("g", "year")]
        tries = [in_r("fwildclusterboot", case, reps=reps, **setup) for setup in setups]
        return min(tries, key=lambda outcome: (outcome.stopped, outcome.seconds))

    def check(case, data, test, answer):
        # A constant factor of the variance changes t and every t* alike, and so leaves p as it is.
        fit = case.intervals(data, vcov="CR1")()
        _assert_same_test(fit.coef["x1"] / fit.se["x1"], test.pvalue, answer, reps)

    return Peer("fwildclusterboot", run, check)


def _near_cr0(case, data, test, answer):
    # Its covariance tends to CR0; 999 draws leave about 2% of noise in a standard error.
    assert_allclose(case.intervals(data, vcov="CR0")().se[slopes(data)], answer, rtol=0.1)


VCOVBS = Peer("sandwich's vcovBS", partial(in_r, "vcovBS"), _near_cr0, "a covariance, no test")
