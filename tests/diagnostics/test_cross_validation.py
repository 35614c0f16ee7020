import pickle

import numpy as np
import pytest
from scipy import special

import sqlgp
from sqlgp.diagnostics import cross_validate
from tests.dense import FAMILIES, SUPPORTS, fitted, held_gp
from tests.tolerance import assert_close

CELLS = np.indices((12, 12)).reshape(2, -1).T + 0.5
FIELD = np.sin(CELLS[:, 0] / 3) * np.cos(CELLS[:, 1] / 4)


@pytest.mark.parametrize("support", SUPPORTS)
def test_predictions_are_those_of_fits_without_each_fold(rng, support):
    gp = fitted(rng, 20, support, empty=2)
    before, table, result = gp.predict_groups(True), gp.summary_, cross_validate(gp, 3)
    assert np.bincount(result.fold + 1).tolist() == [2, 7, 7, 6]
    assert np.isnan(result.predictions[20:]).all()
    for out in result.fold == np.arange(3)[:, None]:
        part = sqlgp.SummaryGP(**gp.get_params())
        part.fit(table.locations, table.values, count=table.count * ~out, cell_size=table.cell_size)
        assert_close(result.predictions[out], part.predict_groups()[out])
    count, values, guess = (x[:20] for x in (table.count, table.values, result.predictions))
    assert_close(result.deviance, np.mean(count * (values - guess) ** 2))
    assert_close((result.observed_total, result.predicted_total), (count @ values, count @ guess))
    assert_close(gp.predict_groups(True), before, 0)
    assert gp.summary_ is table
    assert table.count[:20].all()


@pytest.mark.parametrize("family", [*FAMILIES, "tweedie"])
def test_a_smooth_field_is_covered_and_beats_lookup(rng, family):
    mean, n = special.expit(FIELD), 20
    y = {
        "poisson": rng.poisson(n * mean) / n,
        "bernoulli": rng.binomial(n, mean) / n,
        "gamma": rng.gamma(n, mean / n),
        "tweedie": rng.gamma(rng.poisson(2 * n * mean**0.5), mean**0.5 / (2 * n)),
    }.get(family, rng.normal(mean, 0.1))
    gp = sqlgp.SummaryGP(family=family).fit(CELLS, y, count=n, cell_size=1)
    result = cross_validate(gp, 3)
    assert result.deviance < min(result.lookup_deviance, result.constant_deviance)
    assert 0.9 < result.coverage <= 0.995
    assert result.predicted_total == pytest.approx(result.observed_total, rel=0.03)
    assert f"{result.coverage:.1%}" in str(result)


def test_blocks_and_places_are_held_out_whole(rng):
    gp = held_gp().fit(np.tile(CELLS, (2, 1)), rng.normal(size=288))
    fold = cross_validate(gp, 2).fold
    assert (fold[:144] == fold[144:]).all()
    assert (fold != cross_validate(gp, 2, random_state=1).fold).any()
    fold = cross_validate(gp, 3, [4, 6]).fold[:144].reshape(3, 4, 2, 6)
    assert (fold == fold[:, :1, :, :1]).all()
    assert np.bincount(fold.ravel()).tolist() == [48] * 3


@pytest.mark.parametrize("anisotropic", [True, "rotated"])
def test_lookup_takes_the_nearest_place_that_was_kept(rng, anisotropic):
    X, y = rng.random((30, 2)), rng.normal(size=30)
    result = cross_validate(held_gp(anisotropic=anisotropic, length_scale=[5, 1]).fit(X, y), 2)
    is_kept = result.fold[:, None] != result.fold
    distance = np.linalg.norm((X[:, None] - X) / ([5, 1] if anisotropic is True else 1), axis=2)
    nearest = np.where(is_kept, distance, np.inf).argmin(axis=1)
    guess = 0.9 * y[nearest] + 0.1 * (is_kept @ y) / 15
    assert_close(result.lookup_deviance, np.mean((y - guess) ** 2))


def test_areas_with_classes_and_bounds(rng):
    shapely, pd = pytest.importorskip("shapely"), pytest.importorskip("pandas")
    areas = sqlgp.Areas.from_polygons(shapely.box(*(CELLS - 0.5).T, *(CELLS + 0.5).T))
    kind = np.append(rng.choice(["a", "b"], 143), "rare")  # one fold has never seen the last
    events = rng.poisson(10 * np.exp(FIELD + 0.5 * (kind == "b")))
    bounds = tuple(np.where(events < 6, x, np.nan) for x in (0, 0.5))
    gp = held_gp(family="poisson", amplitude=0.3, length_scale=6, nugget=0.01, dispersion=1)
    columns = {"count": 10, "bounds": bounds, "covariates": pd.DataFrame({"kind": kind})}
    result = cross_validate(gp.fit(areas, np.where(events < 6, np.nan, events / 10), **columns), 3)
    assert result.deviance < result.lookup_deviance
    assert result.coverage > 0.9
    assert result.observed_total == pytest.approx(10 * gp.impute().sum())


def test_a_loaded_model_is_validated_with_the_arguments_of_its_fit(rng, tmp_path):
    gp = fitted(rng, 15, family="poisson")
    expected = cross_validate(gp, 2).predictions
    gp.save(tmp_path / "model")
    for other in (sqlgp.load(tmp_path / "model"), pickle.loads(pickle.dumps(gp))):
        assert_close(cross_validate(other.set_params(nugget=9), 2).predictions, expected, 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "folds"),
        ({"folds": 9}, "only 8 places"),
        ({"block_size": 100}, "only 1 block"),
        ({"block_size": 0}, "block_size"),
        ({"block_size": [1, 2, 3]}, "block_size"),
        ({"random_state": "a"}, "random_state"),
    ],
)
def test_bad_arguments(rng, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cross_validate(fitted(rng, 8), **arguments)


def test_a_model_must_be_fitted():
    with pytest.raises(ValueError, match="fit"):
        cross_validate(sqlgp.SummaryGP())
