"""Tables by period, against dense algebra on the reference's covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqlgp import Areas, SummaryGP, reference
from tests.tolerance import assert_close, assert_gradient_matches_differences

M, TIMES = 9, np.array([0, 1, 2, 4.5, 5, 7])
SUPPORTS = "points", "cells", "areas"
NO_POINTS = np.empty((0, 2))
both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])


class Dense:
    """A Gaussian table with gaps, its fit, and the same model by dense algebra."""

    def __init__(self, rng, support, solver, **arguments):
        self.support, cells = support, rng.permutation(16)[:M]
        self.centres = np.column_stack(np.divmod(cells, 4)) + 0.5
        self.members = self.centres.repeat(3, axis=0) + rng.uniform(-0.3, 0.3, (3 * M, 2))
        self.areas = Areas.from_points(self.members, np.arange(3 * M) // 3)
        place, period = np.divmod(rng.permutation(M * len(TIMES))[:44], len(TIMES))
        self.place, self.t, self.n = place, TIMES[period], rng.integers(2, 30, 44) * 1.0
        x = self.centres[place]
        self.y = np.sin(x[:, 0] + self.t / 3) + np.cos(self.t) + rng.normal(0, 0.5, M)[place]
        self.y += rng.normal(0, 0.2, 44) + rng.normal(size=44) / np.sqrt(self.n)
        self.y += 0.4 * rng.normal(size=(M, len(TIMES))).cumsum(axis=1)[place, period]
        self.n[:4] = 0
        self.gp = SummaryGP(solver=solver, n_neighbors=60, **arguments).fit(
            self.areas[place] if support == "areas" else x,
            self.y,
            count=self.n,
            cell_size=1 if support == "cells" else None,
            period=self.t,
        )

    def nodes(self):
        if self.support == "areas":
            return self.members, np.eye(M).repeat(3, axis=1) / 3
        return reference.quadrature(self.centres, 1 if self.support == "cells" else None)

    def prior(self, place, t, X=NO_POINTS, holder=(), when=()):
        """Of the table's rows, then places in periods, then points that these places hold."""
        gp, (P, W) = self.gp, self.nodes()
        place = np.append(self.place, place).astype(int)
        W = np.block(
            [
                [W[place], np.zeros((len(place), len(X)))],
                [np.zeros((len(X), len(P))), np.eye(len(X))],
            ]
        )
        P, t = np.vstack([P, X]), np.concatenate([self.t, t, when])
        P = reference.turn(P, np.radians(gp.angle_)) if gp.angle_ is not None else P
        C, label = (
            W @ reference.gram(P, P, gp.kernel, gp.length_scale_) @ W.T,
            np.append(place, holder),
        )
        K = reference.period_covariance(
            C, label[:, None] == label, t, t, gp.variances_, *np.exp(gp.theta_[-3:])
        )
        return K + gp._model.fit.mean.level.variance

    def posterior(self, *targets):
        K, level = self.prior(*targets or ([], [])), self.gp._model.fit.mean.level.mean
        used = np.flatnonzero(self.n)
        noise = self.gp.dispersion_ / self.n[used]
        mean, covariance = reference.posterior(
            K[used][:, used], noise, self.y[used] - level, K[:, used], K
        )
        rows = slice(44, None) if targets else slice(None)
        return level + mean[rows], covariance[rows, rows]


def tolerance(solver):
    """Vecchia's solver has all the neighbours here, but stops its conjugate gradients."""
    return 1e-6 if solver == "exact" else 5e-4


@both_solvers
@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize("anisotropic", [False, True, "rotated"])
def test_the_objective_and_its_gradient(rng, instruction_set, support, solver, anisotropic):
    model = Dense(rng, support, solver, anisotropic=anisotropic, kernel="matern32")
    gp, used, fit = model.gp, np.flatnonzero(model.n), model.gp._model.fit
    K = model.prior([], [])[used][:, used]
    expected = reference.Q(K, gp.dispersion_ / model.n[used], model.y[used] - fit.mean.level.mean)
    expected += sum(prior(getattr(fit.values, name))[0] for name, prior in fit.priors.items())
    assert_close(gp.log_marginal_likelihood(), expected, 1e-8)
    gp.theta_ = np.maximum(gp.theta_, -4)  # a variance of 0 has no slope by its logarithm
    assert_gradient_matches_differences(gp, 1e-6)


@both_solvers
@pytest.mark.parametrize("support", SUPPORTS)
def test_rows_regions_and_draws(rng, support, solver):
    model = Dense(rng, support, solver)
    gp, (mean, covariance) = model.gp, model.posterior()
    # Vecchia's variance is that of kriging given the trend, plus the trend's.
    assert_close(gp.predict_groups(True), (mean, np.sqrt(covariance.diagonal())), tolerance(solver))
    for by in model.t, model.place % 3:
        W = (np.unique(by)[:, None] == by) * model.n
        W /= W.sum(axis=1, keepdims=True)
        expected = W @ mean, np.sqrt(np.diag(W @ covariance @ W.T))
        assert_close(gp.predict_groups(True, by=by), expected, tolerance(solver))
    n, std = 20_000 if solver == "exact" else 1_000, np.sqrt(covariance.diagonal())
    errors = (np.cov(gp.sample(n_samples=n, random_state=0)) - covariance) / np.outer(std, std)
    assert np.abs(errors).max() < 5.5 / np.sqrt(n)


@both_solvers
@pytest.mark.parametrize("support", SUPPORTS)
def test_places_in_fitted_skipped_and_future_periods(rng, support, solver):
    model = Dense(rng, support, solver)
    gp, place, t = model.gp, np.tile(np.arange(M), 4), np.repeat([-2, 3.3, 5, 12], M)
    mean, covariance = model.posterior(place, t)
    if support == "cells":
        shapely, (x, y) = pytest.importorskip("shapely"), model.centres.T
        X = Areas.from_polygons(shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5))[place]
    else:
        X = model.areas[place] if support == "areas" else model.centres[place]
    expected = mean, np.sqrt(covariance.diagonal())
    assert_close(gp.predict(X, True, period=t), expected, tolerance(solver))
    assert_close(
        gp.predict_latent(X, return_cov=True, period=t), (mean, covariance), tolerance(solver)
    )


@both_solvers
@pytest.mark.parametrize("support", ["points", "cells"])
@pytest.mark.parametrize("period", [2, 3.3, 12])
def test_other_points_have_the_true_mean_and_about_the_true_std(rng, support, solver, period):
    model, X = Dense(rng, support, solver), np.vstack([rng.uniform(-1, 5, (60, 2)), [[99, 99]]])
    holder = -1 - np.arange(len(X))
    if support == "cells":
        rows, places = np.nonzero((np.abs(X[:, None] - model.centres) < 0.5).all(axis=2))
        holder[rows] = places
    mean, covariance = model.posterior([], [], X, holder, np.full(len(X), period))
    found, std = model.gp.predict(X, True, period=period)
    assert_close(found, mean, tolerance(solver))
    assert_allclose(std, np.sqrt(covariance.diagonal()), rtol=0.1)
