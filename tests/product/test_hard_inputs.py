"""Numbers that break Gaussian process libraries: extreme, degenerate or on a boundary."""

import re
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sqlgp import BoundaryWarning, JitterWarning
from tests.tables import (
    CALLS,
    FAMILIES,
    HELD,
    KERNELS,
    QUERIES,
    SPACING,
    across_setups,
    answers,
    every_setup,
    make_table,
    mean_and_std,
    take,
)

each_family = across_setups("family", FAMILIES)


def line(values, count):
    """A table of neighbouring cells along the first axis."""
    X = np.column_stack([np.arange(len(values)) + 0.5, np.full(len(values), 0.5)]) * SPACING
    return {"X": X, "y": values, "count": count}


def boundary_warning(setup):
    return pytest.warns(BoundaryWarning) if setup.method == "sql" else nullcontext()


def assert_all_finite(gp):
    assert np.isfinite(answers(gp)).all()


@across_setups("kernel", ["laplacian", "gaussian"])
def test_shifted_or_scaled_coordinates_give_the_same_predictions(setup, kernel):
    table = make_table()
    expected = mean_and_std(setup.fit(table, kernel=kernel))
    for shift, scale in [(1e13, 1), (0, 1e6), (0, 1e-6), (0, 1e-90)]:
        gp = setup.fit({**table, "X": table["X"] * scale + shift}, SPACING * scale, kernel=kernel)
        assert_allclose(mean_and_std(gp, QUERIES * scale + shift), expected, rtol=0, atol=1e-6)


@across_setups("scale,shift", [(1e3, 0), (1e-30, 0), (-1e30, 0), (1, 1e9), (1, -1e9)])
def test_mean_and_std_follow_the_scale_and_shift_of_the_values(setup, scale, shift):
    table = make_table()
    moved = {**table, "y": table["y"] * scale + shift, "variance": table["variance"] * scale**2}
    mean, std = mean_and_std(setup.fit(moved))
    expected = mean_and_std(setup.fit(table))
    assert_allclose([(mean - shift) / scale, std / abs(scale)], expected, rtol=0, atol=1e-5)


@each_family
def test_one_group_predicts_about_its_value(setup, family):
    table = take(make_table(family), [7])
    gp = setup.fit(table, family=family)
    assert_all_finite(gp)
    # Elsewhere the priors speak, and under a log link their width raises the mean.
    low, high = gp.predict_interval(QUERIES)
    assert ((low <= table["y"][0]) & (table["y"][0] <= high)).all()
    if setup.method == "sql" or family != "gamma":  # whose dispersion is then unknown too
        assert_allclose(gp.predict_groups(), table["y"][0], rtol=0.02)


@across_setups("value", [0.0, 5.0])
def test_a_single_observation_predicts_itself(setup, value):
    gp = setup.fit({"X": [[50, 50]], "y": [value], "count": [1], "variance": [np.nan]})
    assert_all_finite(gp)
    assert_allclose(gp.predict(QUERIES), value)


@each_family
def test_equal_values_predict_that_value(setup, family):
    gp = setup.fit({**make_table(family), "y": np.full(28, 0.25)}, family=family)
    assert_all_finite(gp)
    assert_allclose(gp.predict(QUERIES), 0.25, rtol=0.02)


@across_setups("family", ["gaussian", "poisson", "gamma"])
def test_variances_of_zero_give_finite_predictions(setup, family):
    table = {**make_table(family), "variance": np.zeros(28)}
    gp = setup.fit(table, family=family)
    assert_all_finite(gp)
    if (family, setup.method) != ("poisson", "sql"):  # which does not read the variances
        assert_allclose(gp.predict_groups(), table["y"], atol=1e-4)


@across_setups("variance", [None, 0])
def test_a_table_of_zeros_predicts_zero(setup, variance):
    zeros = np.zeros(28)
    gp = setup.fit({**make_table(), "y": zeros, "variance": None if variance is None else zeros})
    assert_all_finite(gp)
    assert_array_equal(gp.predict(QUERIES), 0)


@across_setups("anisotropic", [False, True])
def test_a_constant_coordinate_does_not_stop_the_others_from_being_learned(setup, anisotropic):
    y = np.sin(np.arange(20) / 3)
    table = line(y, 50)
    gp = setup.fit({**table, "variance": np.full(20, 0.1)}, anisotropic=anisotropic)
    assert_all_finite(gp)
    assert_allclose(gp.predict(table["X"]), y, atol=0.15)


@every_setup
def test_groups_that_all_share_one_location_predict_among_their_values(setup):
    table = {**make_table(), "X": np.full((28, 2), 50.0)}
    gp = setup.fit(table)
    assert_all_finite(gp)
    assert table["y"].min() < gp.predict([[50, 50]])[0] < table["y"].max()


@every_setup
def test_two_rows_at_one_location_equal_the_pooled_group(setup):
    table = make_table()
    split = take(table, [*range(28), 9])
    split["count"][[9, 28]] *= [0.25, 0.75]
    split["y"][[9, 28]] += [0.3, -0.1]
    # Without cells each row has a nugget of its own, and takes a place among the neighbours.
    held = HELD if setup.cells else {**HELD, "nugget": 0, "n_neighbors": 30}
    gp, pooled = setup.fit(split, **held), setup.fit(table, **held)
    assert_allclose(mean_and_std(gp), mean_and_std(pooled), atol=1e-8)
    assert_allclose(gp.predict_groups(), pooled.predict_groups()[[*range(28), 9]], atol=1e-8)
    assert_all_finite(setup.fit(split))


@across_setups("amplitude", [1.0, 1e6])
def test_nearly_coincident_groups_get_the_least_jitter_and_a_warning(setup, amplitude):
    X = (np.indices((10, 5)).reshape(2, -1).T + 0.5) * 1e-9
    table = {"X": X, "y": np.full(50, 3.0), "count": 1}
    held = {"amplitude": amplitude, "length_scale": 1, "nugget": 0, "dispersion": 1e-30}
    with pytest.warns(JitterWarning) as caught:
        gp = setup.fit(table, 1e-9, kernel="gaussian", prior_mean=0, **held)
    (warning,) = caught
    jitter = float(re.search(r"jitter of (\S+)", str(warning.message))[1])
    assert 0 < jitter <= 1e-11 * amplitude
    mean, std = mean_and_std(gp, X)
    assert_allclose(mean, 3, rtol=1e-3)
    assert (std < 1e-4 * amplitude**0.5).all()


@across_setups("family,nugget", [*((family, None) for family in FAMILIES), ("gaussian", 0)])
def test_counts_of_1e12_leave_no_negative_variance(setup, family, nugget):
    table = {**make_table(family), "count": 1e12}
    # Learned from Q alone, a dispersion would grow to cancel the counts.
    dispersion = 1 if family in ("gamma", "laplace") else None
    gp = setup.fit(table, family=family, nugget=nugget, dispersion=dispersion)
    assert (gp.predict(table["X"], return_std=True)[1] >= 0).all()
    assert (gp.predict_latent(table["X"], return_cov=True)[1].diagonal() >= 0).all()
    assert np.isfinite(answers(gp, table["X"])).all()
    assert_allclose(gp.predict_groups(), table["y"], atol=1e-4)


@across_setups(
    "family,values,count",
    [
        ("poisson", [0, 0, 50, 0], 1),
        ("poisson", [0, 0, 50, 0], 100),
        ("poisson", [0, 0, 0, 0], 10),
        ("poisson", [0], 0.01),
        ("bernoulli", [0, 0.5, 1], 5000),
        ("bernoulli", [0, 0, 0], 5000),
        ("bernoulli", [1, 1, 1], 1),
        ("bernoulli", [0, 1, 0, 1], 1),
    ],
)
def test_values_on_the_boundary_give_sane_results_inside_the_range(setup, family, values, count):
    table = line(values, count)
    with boundary_warning(setup):
        gp = setup.fit(table, family=family)
    assert_all_finite(gp)
    X = np.vstack([table["X"], QUERIES])
    results = [gp.predict(X), gp.predict_groups(), *gp.predict_interval(X)]
    results += [*gp.predict_interval(X, count=7), gp.sample(X, 5, random_state=0).ravel()]
    results = np.concatenate(results)
    assert results.min() >= 0
    assert family == "poisson" or results.max() <= 1
    events = np.multiply(values, count)
    # Up to 3 expected events are compatible with seeing none, at the 5% level.
    rarer = np.minimum(events, count - events) if family == "bernoulli" else events
    assert (np.abs(gp.predict_groups() * count - events) <= 3 + 2 * np.sqrt(rarer)).all()


@every_setup
def test_a_constant_rate_is_recovered_whatever_the_exposures(setup):
    gp = setup.fit(line([2, 2, 2], [10, 100, 1000]), family="poisson")
    assert_allclose([*gp.predict(QUERIES), *gp.predict_groups()], 2, rtol=0.01)


@each_family
def test_rows_with_count_zero_are_ignored_but_given_a_value(setup, family):
    table = make_table(family)
    padded = take(table, [0, 0, 0, 0, 0, *range(28)])
    padded["X"][:5] = [[350, 50], [50, 450], [-950, 50], [950, 950], table["X"][3]]
    padded["count"][:5] = 0
    padded["y"] = [np.nan, -1e300, np.inf, None, "<5", *table["y"]]
    if "variance" in table:
        padded["variance"][:5] = [np.nan, -1, np.inf, 0, 1e300]
    gp, expected = setup.fit(padded, family=family), setup.fit(table, family=family)
    assert_allclose(gp.theta_, expected.theta_, atol=1e-9)
    assert_allclose(mean_and_std(gp), mean_and_std(expected), atol=1e-9)
    mean, std = gp.predict_groups(return_std=True)
    assert_allclose(mean[5:], expected.predict_groups(), atol=1e-9)
    assert_allclose(mean[:4], gp.predict(padded["X"][:4]), atol=0.05)
    assert (std > 0).all()


@across_setups("kernel", KERNELS)
def test_a_query_a_million_length_scales_away_gets_the_prior(setup, kernel):
    gp = setup.fit(make_table(), kernel=kernel)
    far = 1e6 * gp.length_scale_
    mean, std = mean_and_std(gp, [[far, 0], [-far, -far], [250, far], [1e99, -1e99]])
    assert_allclose(mean, gp.prior_mean_, rtol=0, atol=1e-12)
    level_variance = gp._model.predictor.gaussian.level[1]
    assert (level_variance > 0) == (setup.method == "refined")
    assert_allclose(std**2, gp.amplitude_ + gp.nugget_ + level_variance, rtol=1e-12)


@every_setup
def test_zero_rows_to_predict_give_empty_results(setup):
    gp = setup.fit(make_table("poisson"), family="poisson", **HELD)
    for X in (np.empty((0, 2)), np.empty((0, 2), dtype=int), []):
        shapes = {name: [part.shape for part in call(gp, X)] for name, call in CALLS.items()}
        assert shapes.pop("latent_cov") == [(0,), (0, 0)]
        assert shapes.pop("sample") == [(0, 2)]
        assert {shape for parts in shapes.values() for shape in parts} == {(0,)}


def on_the_globe(table, west):
    """The table's cells as 1 degree wide, from this longitude on and from 40 degrees north."""
    return {**table, "X": table["X"] / SPACING + [west, 40]}


@every_setup
@pytest.mark.parametrize(
    "wrap", [lambda lon: (lon + 180) % 360 - 180, lambda lon: lon % 360], ids=["signed", "0..360"]
)
@pytest.mark.parametrize("west", [177, -3])
def test_longitudes_have_no_seam(setup, wrap, west):
    table, queries = make_table(), QUERIES / SPACING
    # With every group a neighbour, it does not matter how ties among them are broken.
    arguments = {"spacing": 1, "metric": "lonlat", "n_neighbors": 30, **HELD}
    expected = mean_and_std(
        setup.fit(on_the_globe(table, 20), **arguments), np.add(queries, (20, 40))
    )
    across, queries = on_the_globe(table, west), np.add(queries, (west, 40))
    across["X"][:, 0] = wrap(across["X"][:, 0])
    gp = setup.fit(across, **arguments)
    for turn in (-360, 0, 360):
        assert_allclose(mean_and_std(gp, np.add(queries, (turn, 0))), expected, atol=1e-8)


@across_setups("pole", [90, -90])
def test_a_pole_is_one_place_whatever_its_longitude(setup, pole):
    table = make_table()
    table["X"] = (table["X"] / SPACING * (60, -1) + (0, 90)) * (1, pole / 90)
    gp = setup.fit(table, (60, 1), metric="lonlat", n_neighbors=30)
    results = mean_and_std(gp, [[lon, pole] for lon in (0, 77, 180, -179.9, 360)])
    assert np.isfinite(results).all()
    assert_allclose(results, results[:, [0] * 5], atol=1e-9)


@every_setup
def test_a_latitude_beyond_90_suggests_swapped_columns(setup):
    table = on_the_globe(make_table(), -125)
    with pytest.raises(ValueError, match=r"latitude -124.5 in row 0.*swapped"):
        setup.fit({**table, "X": table["X"][:, ::-1]}, 1, metric="lonlat")
    gp = setup.fit(table, 1, metric="lonlat", **HELD)
    for call in CALLS.values():
        with pytest.raises(ValueError, match=r"latitude 90.5 in row 1.*swapped"):
            call(gp, [[-120, 41], [41, 90.5]])


@each_family
def test_a_caller_who_traps_floating_point_errors_gets_the_same_results(setup, family):
    # Precise, extreme values and a short length scale make many harmless underflows.
    table = {**make_table(family), "count": np.geomspace(1, 1e7, 28)}
    table["y"][:3] = 1e-200 if family == "gaussian" else 1e-12
    X = np.vstack([QUERIES, [[1e5, 1e-310]]])

    def run():
        gp = setup.fit(table, family=family, kernel="gaussian", length_scale=60)
        return np.append(answers(gp, X), gp.predict(X[-1:]))

    with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
        expected = run()
        with np.errstate(all="raise"):
            assert_array_equal(run(), expected)
            assert set(np.geterr().values()) == {"raise"}
