"""The accuracy benchmark's quick targets, on one split and without peers."""

import numpy as np
import pytest

import sqlgp
from bench import covariates, data, tables
from bench.accuracy import cells, counts, predictors
from bench.areas import sections as areas

FILES = "california_housing.csv", "heaton_satellite.csv", "michigan_hemlock.csv"


@pytest.fixture(autouse=True)
def _needs_the_data(data_file):
    for name in FILES:
        data_file(name)


def test_california_meets_its_target_and_beats_lookup():
    refined, lookup = [], []
    for output in data.OUTPUTS:
        split = data.california(output, seed=0)
        summary = split.summarize(0.4)
        lookup.append(split.error(predictors.lookup(summary, split.X_test)))
        for family in "gaussian", "poisson":
            gp = sqlgp.SummaryGP(family=family).fit(summary)
            refined.append(split.error(gp.predict(split.X_test)))
    assert np.mean(refined) <= cells.CALIFORNIA_MEAN.high
    assert np.mean(refined) < np.mean(lookup)


@pytest.mark.parametrize("name", ["MedValue", "MedInc", "HouseAge", "satellite", "terrain"])
def test_coarse_cells_keep_up_with_lookup_and_give_honest_intervals(name):
    load, (coarse, _) = cells.CASES[name]
    split = load(0)
    summary = split.summarize(coarse)
    gp = sqlgp.SummaryGP().fit(summary)
    lookup = split.error(predictors.lookup(summary, split.X_test))
    assert split.error(gp.predict(split.X_test)) <= lookup + cells.BEHIND.high
    assert cells.COVERAGE.low <= cells.coverage(gp, split) <= cells.COVERAGE.high


@pytest.mark.parametrize(
    ("output", "size"), [("MedValue", 0.4), ("MedInc", 0.2), ("HouseAge", 0.4)]
)
def test_intervals_cover_in_the_calmest_and_the_noisiest_fifth(output, size):
    for covered in cells.coverage_by_noise(data.california(output, seed=0), size):
        assert cells.LOCAL_COVERAGE.holds(covered)


def test_fine_cells_beat_lookup():
    split = data.california("MedValue", seed=0)
    summary = split.summarize(0.1)
    refined = sqlgp.SummaryGP().fit(summary).predict(split.X_test)
    assert split.error(refined) < split.error(predictors.lookup(summary, split.X_test))


def test_hemlock_probabilities_meet_the_log_loss_target():
    split = data.hemlock(seed=0)
    gp = sqlgp.SummaryGP(family="bernoulli").fit(split.summarize(counts.HEMLOCK_CELL))
    assert counts.log_loss(split.y_test, gp.predict(split.X_test)) <= counts.HEMLOCK_LOSS.high


@pytest.mark.parametrize(
    ("table", "solver"),
    # The exact fit of 3,142 counties is too slow for a test; the benchmark runs it.
    [(counts.SIDS, "exact"), (counts.SCOTLAND, "exact"), (counts.COUNTIES, "vecchia")],
    ids=["sids", "scotland", "counties"],
)
def test_disease_tables_converge_without_warnings_and_keep_their_totals(table, solver, data_file):
    data_file(table.file)
    gp = table.fit(solver)  # any warning is an error here
    assert gp.converged_
    assert abs(counts.excess(gp)) <= counts.SIDS_TOTAL.high


def test_the_motor_tariff_meets_its_deviance(data_file):
    data_file("belgium_mtpl_policies.csv")
    portfolio = tables.belgium()
    gp, policies = covariates.fit_motor(portfolio), portfolio.policies
    rates = gp.predict(policies[["lon", "lat"]], covariates=policies[portfolio.factors])
    assert covariates.DEVIANCE.holds(portfolio.deviance(rates))


def test_bounds_recover_the_deaths_that_dropping_the_rows_overstates(data_file):
    data_file("us_county_covid_deaths.csv")
    (_, whole), (_, bounded), (_, dropped) = covariates.hidden_deaths("vecchia").values()
    assert covariates.HIDDEN_DEATHS.holds(bounded / whole - 1)
    assert dropped > 1.5 * whole


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_new_yorks_zones_give_its_tracts_and_each_other(data_file, family):
    data_file("nyc_tracts.csv")
    for key, targets in areas.NYC.items():
        for kind, target in zip(("members", "covariates"), targets, strict=True):
            assert target.holds(areas.tract_error(key, family, kind))
    overlap, ours, covered = areas.rezoning(family)
    assert ours < overlap
    assert areas.COVERED.holds(covered)


@pytest.mark.parametrize("output", areas.CALIFORNIA)
def test_californias_counties_give_its_blocks(data_file, output):
    data_file("california_counties.geojson")
    assert areas.CALIFORNIA[output].holds(areas.block_errors(output)[2])


def test_outliers_do_not_strand_the_search_at_a_vanishing_length_scale():
    summary = data.california("AveBedrms", 1).summarize(0.4)
    learned = sqlgp.SummaryGP("gaussian", method="sql").fit(summary)
    flat = sqlgp.SummaryGP("gaussian", method="sql", length_scale=0.02).fit(summary)
    assert learned.length_scale_ > summary.cell_size
    assert learned.log_marginal_likelihood() > flat.log_marginal_likelihood() + 20
