"""The workloads that have peers, by topic. A target is the least speed-up over its peer."""

from functools import partial

import fastsandwich as fs
from bench import race
from bench.data import PANEL_LAGS, Case
from bench.measure import Place, Table
from bench.race import (
    CLUBSANDWICH,
    DFADJUST,
    DIFF_DIFF,
    ESTIMATR,
    FEREG,
    FEREG_HC1,
    FIXEST,
    FIXEST_HC1,
    HEADS,
    PLM,
    PYFIXEST,
    SANDWICH,
    STATSMODELS,
    row,
)

PAGE, README = Place.PAGE, Place.README


def fits(sizes):
    tiny, middling, tall = sizes.rows(100, 3), sizes.rows(50_742, 3), sizes.rows(1_000_000, 10)
    small, clustered = sizes.rows(10_000, 10, 50), sizes.rows(1_000_000, 10, 50)
    fine, wide = sizes.rows(100_000, 10, 20_000), sizes.dummies(100_000, 50)
    hc1, sandwich = (FEREG_HC1, FIXEST_HC1), SANDWICH.target(1)
    rows = [
        row(tiny, *hc1, DFADJUST, STATSMODELS.target(15), sandwich, place=PAGE),
        row(tall, *hc1, DFADJUST, sandwich, place=README),
        row(
            small,
            FEREG,
            FIXEST,
            DFADJUST,
            DIFF_DIFF.target(1),
            CLUBSANDWICH.target(200),
            place=README,
        ),
        row(clustered, FEREG, FIXEST, DFADJUST, place=README),
        row(clustered.but("weighted", weighted=True), FEREG.target(1), FIXEST, place=PAGE),
        row(fine, FEREG, FIXEST, place=PAGE),
        row(wide, FEREG, FIXEST, place=PAGE),
        row(middling, STATSMODELS.target(6), sandwich),
        row(tall, STATSMODELS.target(12)),
        row(sizes.rows(10_000, 10), DIFF_DIFF.target(1)),
        row(small, ESTIMATR.target(1)),
        row(small.but("weighted", weighted=True), DIFF_DIFF.target(1)),
        row(clustered, PYFIXEST.target(7)),
        row(fine, PYFIXEST.target(2)),
    ]
    return Table(HEADS, rows)


def effects(sizes):
    firms, counties, small = sizes.panel(100_000, 0.1), sizes.counties(3_100), sizes.panel(1_000)
    by_firm, weighted = firms.but("by firm", cluster="firm"), firms.but("weighted", weighted=True)
    trends = firms.but("`firm[year] + year`", terms="| firm[year] + year")
    mixed, local = (sizes.workers(100_000, local).without_bm("CRV1") for local in (False, True))
    small_weighted = small.but("weighted", weighted=True)
    rows = [
        row(small, FEREG, FIXEST, PLM.target(200), place=PAGE),
        row(firms.without_bm("CRV1"), FEREG.target(1.2), FIXEST, place=PAGE),
        row(firms, FEREG.target(1), FIXEST, place=README),
        row(weighted, FEREG.target(0.15), FIXEST, place=PAGE),
        row(trends, FEREG.target(1), FIXEST, place=PAGE),
        row(by_firm.without_bm("CRV1"), FEREG, FIXEST, place=PAGE),
        row(by_firm, FEREG, FIXEST, place=README),
        row(weighted.but("by firm", cluster="firm"), FEREG, FIXEST, place=PAGE),
        row(counties, FEREG.target(0.3), FIXEST, place=PAGE),
        row(mixed, FEREG.target(1), FIXEST, place=PAGE),
        # fixest is slow here, and stops with its standard errors off in the fifth digit.
        row(local, FEREG.target(0.7), place=PAGE),
        row(firms.but("shuffled", shuffled=True), FEREG.target(1)),
        row(weighted.without_bm("CRV1"), FEREG),
        row(counties.but("weighted", weighted=True), FEREG.target(0.02)),
        row(small, ESTIMATR.target(200)),
        row(small_weighted, PYFIXEST),
        row(small_weighted.without_bm("CRV1"), PYFIXEST.target(1)),
    ]
    return Table(HEADS, rows)


def _bootstrap(case, reps, peer, place=Place.PRINT, ci=False, **options):
    name = f"Bootstrap p value{' and interval' * ci}, {case.name}, {reps:,} draws"
    work = partial(Case.bootstrap, reps=reps, ci=ci, **options)
    return row(case, peer, place=place, work=work, name=name)


def bootstraps(sizes):
    tall, few, lots = sizes.rows(100_000, 10, 50), sizes.count(9_999), sizes.count(99_999)
    rows = [
        _bootstrap(sizes.states(), few, race.fwildclusterboot(few).target(12), README),
        _bootstrap(tall, lots, race.fwildclusterboot(lots).target(70), PAGE),
        _bootstrap(sizes.rows(5_000, 5), few, race.wildboottest(few).target(15), PAGE),
        _bootstrap(
            sizes.rows(10_000, 10, 50), 999, race.VCOVBS.target(100), PAGE, impose_null=False
        ),
        _bootstrap(tall, lots, race.wildboottest(lots).target(150)),
        _bootstrap(tall, lots, race.wildboottest(lots).target(25), ci=True),
    ]
    return Table(HEADS, rows)


def many(sizes):
    case, reps = sizes.rows(100_000, 10, 50).with_outcomes(200), sizes.count(9_999)
    drawn = case.but(f"with {reps:,} draws each and Romano-Wolf")
    fits_alone = FEREG._replace(computes="CRV1, no draws")
    rows = [
        row(case, FEREG.target(12), FIXEST, place=PAGE, work=Case.tables),
        row(drawn, fits_alone.target(5), place=PAGE, work=partial(Case.tables, reps=reps)),
    ]
    return Table(HEADS, rows)


def instruments(sizes):
    rows = [
        row(sizes.rows(10_000, 10, 50).instrumented(), FEREG, FIXEST, CLUBSANDWICH, place=PAGE),
        row(sizes.rows(1_000_000, 10, 50).instrumented(), FEREG.target(1.5), FIXEST, place=PAGE),
        row(sizes.panel(100_000, 0.1).instrumented(), FEREG.target(1), FIXEST, place=PAGE),
    ]
    return Table(HEADS, rows)


def glm(sizes):
    small, tall = (sizes.rows(n, 10, 50).glm("logit") for n in (10_000, 1_000_000))
    panel = sizes.panel(100_000).glm("poisson")
    as_theirs = small.using("CR2 + BM with `inverse_variance`", weight_type="inverse_variance")
    rows = [
        row(small, FEREG, FIXEST, CLUBSANDWICH, place=PAGE),
        row(tall, FEREG.target(2), FIXEST, place=PAGE),
        row(panel.using("CRV1", vcov="CRV1"), FEREG.target(1), FIXEST, place=PAGE),
        row(panel, FEREG, FIXEST, place=PAGE),
        row(as_theirs, CLUBSANDWICH),
    ]
    return Table(HEADS, rows)


def serial(sizes):
    vcov = fs.DriscollKraay(PANEL_LAGS, adjust="fixest")
    panel = sizes.panel(100_000, 0.1)._replace(cluster=None)
    panel = panel.using("Driscoll-Kraay", vcov=vcov, unit="firm", time="year")
    lagged = race.FEREG_NW.target(3), race.FIXEST_NW, race.STATSMODELS_NW.target(3)
    rows = [
        row(sizes.series(1_000_000), *lagged, place=PAGE),
        row(panel, race.FEREG_DK.target(1), race.FIXEST_DK, place=PAGE),
        row(sizes.points(100_000), race.FEREG_CONLEY.target(1), race.FIXEST_CONLEY, place=PAGE),
    ]
    return Table(HEADS, rows)


def awkward(sizes):
    def lopsided(n):
        return sizes.rows(n, 10, 50).but("one with half the rows", lopsided=True)

    survey = sizes.rows(1_000_000, 10, 50)
    survey = survey.but("the clusters and 20 years absorbed", terms="| g + a", levels=(20,))
    rows = [
        row(sizes.dummies(20_000), STATSMODELS.target(5)),
        row(sizes.dummies(20_000).without_bm("HC2"), STATSMODELS.target(1)),
        row(sizes.dummies(10_000, 50), ESTIMATR.target(1)),
        row(sizes.dummies(100_000, 50), PYFIXEST),
        row(sizes.dummies(100_000, 50).without_bm("CRV1"), PYFIXEST.target(1)),
        row(sizes.interactions(1_000_000), STATSMODELS.target(1)),
        row(sizes.interactions(1_000_000, 50), PYFIXEST.target(1)),
        row(survey, PYFIXEST),
        row(lopsided(4_000), CLUBSANDWICH.target(1), DIFF_DIFF.target(1)),
        row(lopsided(1_000_000), PYFIXEST.target(1)),
        row(sizes.rows(10_000_000, 10), STATSMODELS.target(1)),
        row(sizes.rows(10_000_000, 10, 50), PYFIXEST.target(1)),
    ]
    return Table(HEADS, rows)
