"""The variances of areas under Vecchia."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqlgp import Areas
from tests.dense import held_gp
from tests.tolerance import assert_close


def models(rng, m, support, n_neighbors):
    """Under each solver, with areas of every size to ask about."""
    centres, labels = rng.uniform(0, 10, (m, 2)), np.arange(m).repeat(20)
    members = centres[labels] + rng.normal(0, 2 / m**0.5, (20 * m, 2))
    where, more = centres, {}
    if support == "areas":
        where = Areas.from_points(members, labels)
    elif support == "cells":
        where, more = np.floor(2 * centres) / 2, {"cell_size": 0.5}
    y, options = (
        np.sin(centres[:, 0]) + rng.normal(0, 0.3, m),
        {"length_scale": 3, "n_neighbors": n_neighbors},
    )
    fits = [
        held_gp(solver=solver, **options).fit(where, y, count=20, **more)
        for solver in ("exact", "vecchia")
    ]
    sizes = np.where(members[:, 0] < 2, labels + 2, members[:, 1] > 2)
    return *fits, Areas.from_points(members, sizes)


@pytest.mark.parametrize("support", ["points", "cells", "areas"])
def test_all_neighbors_are_exact(rng, support):
    exact, vecchia, areas = models(rng, 30, support, 30)
    assert_close(vecchia.predict(areas, True), exact.predict(areas, True), 1e-6)
    assert_close(*(gp.predict_latent(areas, return_cov=True)[1] for gp in (vecchia, exact)), 1e-6)


@pytest.mark.parametrize("support", ["points", "cells", "areas"])
@pytest.mark.parametrize("most_places", [400, 60])
def test_few_neighbors_come_close_whatever_the_batch(rng, monkeypatch, support, most_places):
    monkeypatch.setattr("sqlgp._solvers.kriged_sums._MOST_PLACES", most_places)
    exact, vecchia, areas = models(rng, 200, support, 15)
    std, covariance = (
        vecchia.predict(areas, True)[1],
        vecchia.predict_latent(areas, return_cov=True)[1],
    )
    ratio = std / exact.predict(areas, True)[1]
    assert 0.999 < ratio.min() < ratio.max() < 1.02
    latent = vecchia.predict_latent(areas, True)[1]
    assert_close(np.diag(covariance), latent**2, 1e-7)
    assert (latent / exact.predict(areas, True)[1]).min() > 0.999
    assert (latent / exact.predict(areas, True)[1]).max() < 1.02
    assert np.linalg.eigvalsh(covariance).min() > 0
    some = areas.labels[::-5]
    assert_allclose(vecchia.predict(areas[some], True)[1], std[::-5], rtol=1e-9)


def test_an_area_of_too_many_places_is_refused_before_any_work(rng, monkeypatch):
    _, vecchia, areas = models(rng, 200, "points", 15)
    monkeypatch.setattr("sqlgp._runtime.limits.JOINT_PLACES", 100)
    monkeypatch.delattr("sqlgp._solvers.kriged_sums.KrigedSums._solve")
    with pytest.raises(ValueError, match="variance of an area can draw on 100 places"):
        vecchia.predict(areas, True)
