"""Rows at one place show the dispersion, in every family and support."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sqlgp
from bench.simulate import statistics
from sqlgp import Areas, SummaryGP

LOGIT = sqlgp.Family(special.logit, special.expit, lambda p: 1 / (p * (1 - p)))
CELLS = np.indices((8, 5)).reshape(2, -1).T + 0.5
PLACE = np.arange(40).repeat(8)
FIELD = 0.4 * np.sin(CELLS[PLACE, 0] / 2) - 1
FAMILIES = "gaussian", "poisson", "bernoulli", "gamma", "laplace", "tweedie", "logit"


def years(rng, family):
    """Rows of count 3,000, whose latent values scatter far more than the family says."""
    f = FIELD + rng.normal(0, 0.15, len(FIELD))
    return statistics(f, np.full(len(f), 3000), "bernoulli" if family == "logit" else family, rng)


def fit(family, support, y, x=None, **arguments):
    gp = SummaryGP(family=LOGIT if family == "logit" else family, **arguments)
    areas = Areas.from_points(np.vstack([CELLS - 0.2, CELLS + 0.2]), np.arange(80) % 40)
    X = areas[PLACE] if support == "areas" else CELLS[PLACE]
    return gp.fit(X, y, count=3000, cell_size=1 if support == "cells" else None, covariates=x)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_dispersion_is_the_same_on_every_support_with_covariates_or_without(rng, family):
    y, x = years(rng, family), rng.normal(size=320)
    found = [
        fit(family, support, y, known).dispersion_
        for support in ("points", "cells", "areas")
        for known in (None, x)
    ]
    assert_allclose(found, found[0], rtol=0.08)


@pytest.mark.parametrize("family", FAMILIES)
def test_slopes_and_new_rows_are_covered(rng, family):
    scores, covered = [], []
    for draw in range(18):
        support, x = ("points", "cells", "areas")[draw % 3], rng.normal(size=(320, 10))
        gp = fit(family, support, years(rng, family), x, solver=("exact", "vecchia")[draw % 2])
        scores += list(gp.coef_ / gp.coef_std_)
        low, high = gp.predict_interval(gp.summary_.areas or CELLS[PLACE], count=3000, covariates=x)
        covered.append((low <= (new := years(rng, family))) & (new <= high))
    assert 0.85 < np.std(scores) < 1.15
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
@pytest.mark.parametrize("with_covariates", [False, True])
@pytest.mark.parametrize("rows", [2, 12])
def test_sparse_events_in_rows_of_any_size_keep_a_dispersion_of_1(
    rng, family, with_covariates, rows
):
    X = rng.uniform(0, 9, (4800 // rows, 2)).repeat(rows, axis=0)
    count = np.ceil(rng.lognormal(2, 1.5, len(X)))
    y, x = rng.binomial(count.astype(int), 0.01) / count, rng.normal(size=len(X))
    y[np.argmin(count)] = 1
    gp = SummaryGP(family=family, solver="vecchia")
    gp.fit(X, y, count=count, covariates=x if with_covariates else None)
    assert 0.9 < gp.dispersion_ < 1.1
    assert_allclose(gp.predict_groups() @ count, y @ count, rtol=0.02)


def test_single_trials_and_copied_rows_show_none(rng):
    trials, rates = rng.binomial(1, 0.3, 320), rng.poisson(9, 40)[PLACE]
    for x in None, rng.normal(size=320):
        assert (
            SummaryGP(family="bernoulli").fit(CELLS[PLACE], trials, covariates=x).dispersion_ == 1
        )
        assert SummaryGP(family="poisson").fit(CELLS[PLACE], rates, covariates=x).dispersion_ == 1


def test_tallies_and_nearly_copied_rows_do_not_pass_for_scatter(rng):
    yes, X = rng.binomial(50, 0.3, 40), CELLS.repeat(2, axis=0)
    count, pooled = np.column_stack([yes, 50 - yes]).ravel(), (CELLS, yes / 50)
    gp = SummaryGP(family="bernoulli")
    found = gp.fit(X, [1, 0] * 40, count=count).predict(CELLS)
    assert_allclose(found, gp.fit(*pooled, count=50).predict(CELLS), rtol=1e-5)

    copies = yes[PLACE] + (np.arange(320) == 0)
    gp = SummaryGP(family="poisson").fit(CELLS[PLACE], copies)
    assert gp.dispersion_ == 1
    assert np.diff(gp.predict_interval(CELLS, count=1), axis=0).min() > 8


@pytest.mark.filterwarnings("ignore:A class of these columns")
def test_classes_whose_outcome_is_certain_show_nothing(rng):
    X, x = CELLS.repeat(2, axis=0), np.arange(80) % 2
    assert (
        SummaryGP(family="poisson").fit(X, x * rng.poisson(20, 80), covariates=x).dispersion_ == 1
    )
    dose = rng.normal(size=320)
    y = statistics(FIELD + 5 * dose, np.full(320, 20), "bernoulli", rng)
    gp = SummaryGP(family="bernoulli").fit(CELLS[PLACE], y, count=20, covariates=dose)
    assert 1 <= gp.dispersion_ < 1.5
    assert abs(gp.coef_[0] - 5) < 3 * gp.coef_std_[0]


def test_a_place_with_a_bounded_row_is_left_out_of_it(rng):
    y, x = years(rng, "poisson"), rng.normal(size=320)
    hidden = (y < 0.3) & (PLACE % 2 == 0)
    gp = SummaryGP(family="poisson")
    gp.fit(CELLS[PLACE], np.where(hidden, np.nan, y), count=3000, covariates=x, bounds=(0, 0.3))
    assert hidden.sum() > 5
    assert_allclose(gp.dispersion_, fit("poisson", "points", y, x).dispersion_, rtol=0.15)


def test_the_published_method_and_a_held_dispersion_ignore_them(rng):
    y = years(rng, "poisson")
    assert fit("poisson", "cells", y, method="sql").dispersion_ == 1
    assert fit("poisson", "cells", y, dispersion=30).dispersion_ == 30


def test_a_probit_slope_in_cells_is_covered_however_many_trials():
    X = np.indices((32, 32)).reshape(2, -1).T / 4 + 0.125
    cell, centres = X.astype(int) @ [8, 1], np.indices((8, 8)).reshape(2, -1).T + 0.5
    root, scores = np.linalg.cholesky(sqlgp.reference.gram(X, X, "laplacian", 2.4)), []
    for rng in map(np.random.default_rng, range(100, 130)):
        f = 0.6 * root @ rng.normal(size=len(X)) - 0.7
        p = np.ravel([np.bincount(cell, special.ndtr(f + slope)) / 16 for slope in (0, 0.5)])
        table = np.vstack([centres] * 2), rng.binomial(20_000, p) / 20_000, 20_000, None, 1
        gp = SummaryGP(family="bernoulli").fit(
            sqlgp.Summary(*table, covariates=np.arange(128) // 64)
        )
        scores.append((gp.coef_[0] - 0.5) / gp.coef_std_[0])
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.25
