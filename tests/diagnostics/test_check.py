"""A fit checks itself."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats

import sqlgp
from bench.accuracy.calibration import false_alarm
from bench.simulate import statistics
from sqlgp import Areas, SqlgpWarning, SummaryGP
from sqlgp.diagnostics import check

GRID = np.indices((12, 12)).reshape(2, -1).T + 0.5
FAMILIES = "gaussian", "poisson", "bernoulli", "gamma", "laplace", "tweedie"


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_sound_table_has_its_total_its_coverage_and_no_problem(rng, family, solver):
    count = rng.integers(10, 40, 144) * (np.arange(144) != 7)
    y = statistics(0.5 + 0.5 * np.sin(GRID[:, 0]), np.maximum(count, 1), family, rng)
    found = check(SummaryGP(family=family, solver=solver).fit(GRID, y, count=count, cell_size=1))
    assert_allclose([found.observed_total, found.predicted_total], y @ count, rtol=0.03)
    assert 0.9 < found.coverage < 1
    assert np.flatnonzero(np.isnan(found.residuals)).tolist() == [7]
    assert np.abs(found.residuals[found.worst_rows[0]]) == np.nanmax(np.abs(found.residuals))
    assert not found.problems
    assert str(found).endswith("Nothing is plainly wrong.")


@pytest.mark.parametrize("method", ["refined", "sql"])
def test_it_is_what_fits_without_each_row_give(rng, method):
    y, count = rng.normal(3, 1, 15), rng.integers(1, 9, 15)
    held = {"amplitude": 1, "length_scale": 2, "nugget": 0.1, "dispersion": 2, "prior_mean": 2.5}
    gp, refits = SummaryGP(method=method, **held), []
    for row in range(15):
        gp.fit(GRID[:15], y, count=count * (np.arange(15) != row))
        refits.append(np.array(gp.predict_groups(True))[:, row])
    (mean, std), found = np.transpose(refits), check(gp.fit(GRID[:15], y, count=count))
    assert_allclose(found.predicted_total, mean @ count)
    assert_allclose(found.residuals, (y - mean) / np.sqrt(std**2 + 2 / count))
    assert found.coverage == np.mean(np.abs(found.residuals) < stats.norm.ppf(0.975))


@pytest.mark.parametrize("family", FAMILIES)
def test_tables_from_the_model_give_no_warning(family):
    assert not any(false_alarm(family, seed) for seed in range(1000, 1025))


def test_an_ordinary_zero_is_not_among_the_worst_rows(rng):
    (place, age), y = np.divmod(np.arange(10_000), 200), rng.poisson(0.3, 10_000)
    found = check(SummaryGP(family="poisson").fit(place[:, None], y, covariates=age))
    assert y[found.worst_rows].min() >= 3
    assert 0.94 < found.coverage < 0.96


def test_a_lone_place_that_holds_the_total_is_named_with_a_remedy(rng):
    y = rng.poisson(20, 144) + 5000 * (np.arange(144) == 70)
    with pytest.warns(SqlgpWarning, match="add up to.*stand out alone.*predict_groups") as caught:
        gp = SummaryGP(family="poisson").fit(GRID, y)
    assert check(gp).worst_rows[0] == 70
    assert check(gp).problems == (str(caught[0].message),)
    assert not check(SummaryGP(family="poisson").fit(GRID, y, cell_size=1)).problems


def test_values_that_go_with_their_counts_warn_until_the_count_is_a_covariate(rng):
    count = np.ceil(rng.lognormal(4, 1, 900))
    X, y = rng.uniform(0, 9, (900, 2)), rng.normal(np.log(count) - 2, 0.3)
    with pytest.warns(SqlgpWarning, match="add up to.*logarithm of the count"):
        SummaryGP().fit(X, y, count=count)
    SummaryGP().fit(X, y, count=count, covariates=np.log(count))


def test_too_much_scatter_names_what_is_held(rng):
    y = rng.poisson(rng.gamma(4, 100, 144))
    with pytest.warns(SqlgpWarning, match="only .*% of the groups.*Let dispersion be learned"):
        SummaryGP(family="poisson", dispersion=1).fit(
            GRID[:36].repeat(4, 0), y, covariates=GRID[:, 1]
        )


def test_an_unfitted_model_is_an_error():
    with pytest.raises(ValueError, match="not fitted"):
        check(SummaryGP())


def area_set(kind):
    """Nine squares, and then the strip that the first three make."""
    corners = 4 * np.indices((3, 3)).reshape(2, -1)
    boxes = [*shapely.box(*corners, *corners + 4), shapely.box(0, 0, 4, 12)]
    if kind == "members":
        labels = np.append((GRID // 4).astype(int) @ [3, 1], np.full(48, 9))
        return Areas.from_points(np.vstack([GRID, GRID[:48]]), labels)
    return Areas.from_polygons(boxes, GRID if kind == "both" else None)


@pytest.mark.parametrize("kind", ["members", "polygons", "both"])
@pytest.mark.parametrize("arguments", [{}, {"method": "sql"}, {"metric": "lonlat"}], ids=str)
def test_a_subtotal_warns_with_two_labels_unless_it_has_no_count(rng, kind, arguments):
    y, gp = rng.normal(size=10), SummaryGP(**arguments)
    with pytest.warns(SqlgpWarning, match="The areas 0 and 9 overlap"):
        gp.fit(area_set(kind), y, count=20)
    gp.fit(area_set(kind), y, count=20 * (np.arange(10) < 9))
    gp.fit(area_set(kind)[[3, 4, 5, 9, 9]], y[:5], count=20)


def test_rough_borders_are_no_overlap(rng):
    corners = 4 * np.indices((3, 3)).reshape(2, -1)
    areas = Areas.from_polygons(shapely.box(*corners, *corners + 4.3))
    assert not check(SummaryGP().fit(areas, rng.normal(size=9), count=20)).problems
    assert sqlgp.diagnostics.granularity(SummaryGP().fit(areas, np.arange(9))).n_groups == 9
