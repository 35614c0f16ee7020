"""The whole of ``method="refined"``, from a table to its predictions, in the order of method.md."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sqlgp.reference._cells import cell_effect, leave_one_out, quadrature
from sqlgp.reference._laws import _LAWS, _maximise, _moments, _root, _scaled_bessel
from sqlgp.reference._paper import Q, _Array, gram, posterior
from sqlgp.reference._refined import (
    local_dispersion_table,
    log_prior,
    points_of_cell,
    typical_dispersion,
)
from sqlgp.reference._rows import slope_prior


def default_fit(
    X: ArrayLike,
    values: ArrayLike,
    count: ArrayLike,
    family: str = "gaussian",
    *,
    variance: ArrayLike | None = None,
    cell_size: float | None = None,
    covariates: ArrayLike | None = None,
) -> Any:
    """Return the model that ``SummaryGP(family=family)`` fits, with nothing held.

    Areas and bounds change only the nodes of a place and the likelihood of a group; for those, see
    `area_nodes` and `range_probability`.

    Parameters
    ----------
    X : array_like of shape (n, d)
        Points, or the centres of cells on up to two axes.
    values, count, variance : array_like of shape (n,)
        Every count is positive. With variances, no two rows have the same place and covariates.
        Rows of events at one place are not tallies of single outcomes.
    family : str
    cell_size : float, optional
    covariates : array_like of shape (n, p), optional

    Returns
    -------
    object
        With `amplitude`, `length_scale`, `nugget` and `dispersion`; with `groups`, the mean and the
        standard deviation of each row's group; and with ``predict(X, covariates=None)``, which
        gives those two at points.

    Examples
    --------
    >>> model = default_fit([[0], [1], [2], [3], [4]], [1, 2, 4, 4, 3], [5] * 5, "poisson")
    >>> model.predict([[2.5]])[0].round(1)
    array([3.7])
    """
    H = np.zeros((np.size(values), 0)) if covariates is None else covariates
    X, y, n, H = (np.array(each, dtype=float) for each in (X, values, count, H))
    return _Fit(_groups(X, y, n, variance, H, family), family, cell_size)


class _Groups(NamedTuple):
    of_row: Any
    X: _Array
    y: _Array
    n: _Array
    H: _Array
    own: _Array  # each group's estimate of the dispersion
    dof: _Array
    has_variances: bool


def _groups(X: _Array, y: _Array, n: _Array, variance: Any, H: _Array, family: str) -> _Groups:
    """Rows with the same place and covariates are pooled, and their scatter kept."""
    _, first, group = np.unique(np.c_[X, H], axis=0, return_index=True, return_inverse=True)
    group, law = group.ravel(), _LAWS[family]
    rows, total = np.bincount(group), np.bincount(group, n).astype(float)
    mean = np.bincount(group, n * y) / total
    squares, dof = np.bincount(group, n * (y - mean[group]) ** 2), rows - 1.0
    scale, lean = law.variance(mean), 0
    if has_variances := variance is not None and family != "bernoulli":
        squares, dof = np.nan_to_num(variance)[first] * (total - 1), total - 1
    elif law.counts_events:  # Farrington's term
        lean = (np.bincount(group, y) - rows * mean) * _variance_slope(family, mean)
    dof = dof * (scale > 0) * (total > rows if family == "bernoulli" else 1)
    dof = dof + np.divide(lean, scale, out=np.zeros(len(dof)), where=dof > 0)
    own = np.divide(squares, scale * dof, out=np.zeros(len(dof)), where=dof > 0)
    return _Groups(group, X[first], mean, total, H[first], own, dof, has_variances)


def _variance_slope(family: str, mean: _Array) -> Any:
    return 1 - 2 * mean if family == "bernoulli" else 1


def _shown(family: str, dispersion: float, y: _Array, n: _Array) -> Any:
    """What a degree of freedom adds to Pearson's squares, among rows of mean y and count n."""
    if family == "tweedie":
        z = 4 * n * np.sqrt(y) / dispersion + 1e-3
        return dispersion * _scaled_bessel(2, z) / _scaled_bessel(1, z)
    factor = {"gamma": n / (n + dispersion), "bernoulli": n / np.maximum(n - 1, 1e-9)}
    return dispersion * factor.get(family, np.ones(len(n)))


def _solve(family: str, squares: Any, dof: _Array, y: _Array, n: _Array) -> float:
    start = np.log(squares / dof.sum())
    found = _root(lambda x: dof @ _shown(family, np.exp(x), y, n) - squares, start - 9, start + 9)
    return float(np.exp(found))


class _Fit:
    amplitude: float
    length_scale: float
    nugget: float
    dispersion: float
    _fixed: Any
    _typical: Any

    def __init__(self, groups: _Groups, family: str, cell_size: float | None) -> None:
        self._table, self._family, self._law, self._size = groups, family, _LAWS[family], cell_size
        self._same = (groups.X[:, None] == groups.X).all(axis=2)  # place
        self._in_place = np.unique(self._same, axis=0)[::-1] * 1.0
        self._read_dispersion()
        self._choose_priors(groups.n)
        self._choose_priors(groups.n / (1 + self._lone()[0] * (self._inflation - 1)))
        self._outlying = self._lone()[1]
        self._learn()
        self._calibrate()

    # What the table says before any fit.

    def _read_dispersion(self) -> None:
        """`_fixed` is the dispersion if it is not learned, and `_typical` an estimate of it."""
        (_, _, y, n, H, own, dof, given), family, law = self._table, self._family, self._law
        self._fixed, self._typical = (1.0, 1.0) if law.counts_events else (None, None)
        self._dof, self._inflation, self._slack = 0.0, np.ones(len(y)), np.zeros(len(y))
        if H.size and len(y) - len(self._in_place) > dof.sum():
            estimate, free = self._pearson()
            self._fixed = estimate if law.log_likelihood and free >= 200 else None
        elif (seen := dof > 0).any():
            own, dof, y, n, if_wild = own[seen], dof[seen], y[seen], n[seen], None
            if family == "gamma":
                own, if_wild = -n * np.log1p(-own / n), own / (1 - own / n)
            own = own * (1 - 1 / n if family == "bernoulli" else 1)
            estimate, inflation = typical_dispersion(own, dof, if_wild)
            if family == "tweedie":
                estimate = _solve(family, own @ dof, dof, y, n)
                shown = _shown(family, estimate, y, n) / estimate
                own, dof = own / shown, np.minimum(dof, 2 * n * np.sqrt(y) / estimate * shown)
                estimate = own @ dof / dof.sum()
            self._dof = free = dof.sum()
            if given and family == "laplace":
                estimate, self._dof = estimate / 2, min(free, 6)
            else:
                self._inflation[seen] = inflation
                self._slack[seen] = np.sqrt(np.maximum(own - estimate, 0) * law.variance(y) / n)
            self._fixed = estimate if given and family in ("gamma", "poisson") else None
        else:
            return
        if law.counts_events and not (given and self._dof):
            self._fixed = estimate = max((free * estimate + 10) / (free + 10), 1)
        self._typical = estimate

    def _pearson(self) -> tuple[float, int]:
        """About a fit with slopes and a level for each place, with its degrees of freedom."""
        (_, _, y, n, H, *_), law, family = self._table, self._law, self._family
        totals = self._in_place @ n
        means = self._in_place @ (n * y) / totals
        shows = law.variance(means) > 0
        rows, places = self._in_place[shows].any(axis=0), self._in_place[shows]
        y, n, design = y[rows], n[rows], np.c_[places.T, H][rows]
        f = law.link(means[shows]) @ places[:, rows]
        for _ in range(300):  # Fisher scoring, in short steps
            mean, slope = law.inverse_link(f), law.slope(f)
            root = slope * np.sqrt(n / law.variance(mean))
            step = np.linalg.lstsq(design * root[:, None], (y - mean) / slope * root, None)[0]
            f += design @ step / 3
        squares = n @ ((y - mean) ** 2 / law.variance(mean))
        dof, free = places.sum(axis=1) - 1, len(y) - int(np.linalg.matrix_rank(design))
        lean = (y - mean) * _variance_slope(family, mean) / law.variance(mean)
        squares *= dof.sum() / (free + lean.sum() * law.counts_events)
        return _solve(family, squares, dof, means[shows], totals[shows]), free

    def _choose_priors(self, n: _Array) -> None:
        """For these counts: the plug-in sites, the mean's prior and the typical variance V."""
        (_, _, y, _, H, *_), law = self._table, self._law
        totals = (y * n)[y > 0]
        event = np.quantile(totals, min(np.mean(y == 0), 0.5)) if self._family == "tweedie" else 1
        half = event / (2 * n)
        inside = np.where(law.variance(y) > 0, y, np.where(y > 0, 1 - half, half))
        self._n, self._s = n, law.link(inside)
        self._v = law.variance(inside) / (law.slope(self._s) ** 2 * n)
        level, self._centre = law.link(np.average(y, weights=n)), H.mean(axis=0)
        design = np.c_[np.ones(len(y)), H - self._centre]
        self._rough = np.linalg.lstsq(design, self._s, None)[0] if H.size else np.array([level])
        if law.log_likelihood:
            self._start, rare = np.append(level, 0 * self._centre), -np.abs(level)
            self._V = 0.25 * float(law.inverse_link(rare) / law.slope(rare)) ** 2
            of_level, of_slope = 100 * self._V, 2.5**2
        else:
            self._start, least = self._rough, (self._typical or 0) / np.mean(1 / self._v)
            self._V = max(np.mean((self._s - design @ self._start) ** 2), least)
            self._V *= len(y) / (len(y) - design.shape[1]) if H.size else 1
            of_level = of_slope = 1e4 * max(np.mean((self._s - level) ** 2), least)
        self._of_mean = np.append(of_level, np.diag(slope_prior(H, of_slope)))

    def _lone(self) -> tuple[_Array, _Array]:
        """For each group's place, how calm its neighbours are, and its effect's extra variance."""
        (_, X, y, _, H, _, dof, _), law, places = self._table, self._law, self._in_place
        v, trend = 1 / (places @ (1 / self._v)), (H - self._centre) @ self._rough[1:]
        means = places / self._v * v[:, None]
        at = X[places.argmax(axis=1)]
        order = np.argsort(np.linalg.norm(at[:, None] - at, axis=2), axis=1)
        near, ring = order[:, 1:7], order[:, 7:19]
        own = means @ (self._s - trend)
        centre = np.median(own[near], axis=1)
        squares = (own - centre) ** 2 + 1e-12
        deviance = squares / v
        if law.log_likelihood:
            fits = [law.log_likelihood(y, self._n, x @ places + trend) for x in (own, centre)]
            deviance = np.maximum(2 * places @ (fits[0] - fits[1]), 1e-12)
        dispersion = self._typical or np.quantile(deviance, 0.9) / 2.7055
        deviance = deviance / dispersion
        if self._dof or not self._fixed:  # Student's tails
            typical = self._n @ self._n / self._n.sum()
            tails = places @ (dof + 1 if self._dof else np.clip(8 * self._n / typical, 1, 8))
            deviance = tails * np.log1p(deviance / tails)
        of_centre = dispersion * np.median(v[near], axis=1) / 4
        noise = squares / deviance + of_centre
        spread = max(np.quantile(squares / 2.7055 - noise * bool(self._typical), 0.9), 0)
        combined = np.add if self._typical else np.maximum
        # A neighbour counts for no more than it would without any one of its rows.
        with np.errstate(all="ignore"):
            moves = [
                law.link(y + side * self._slack) - self._s if self._slack.any() else 0 * y
                for side in (-1, 1)
            ]
        low, high = (
            own + means @ np.nan_to_num(x, nan=end, neginf=end)
            for x, end in zip(moves, (-1e3, 1e3), strict=True)
        )
        gaps = np.maximum(low[near] - centre[:, None], centre[:, None] - high[near])
        of_neighbours = combined(spread, dispersion * v[near] + of_centre[:, None])
        worst = np.max(gaps / np.sqrt(of_neighbours), axis=1)
        beyond = np.maximum(squares - 3.5 * np.sqrt(squares * combined(spread, noise)), 0)
        if len(own) > 18:  # a summit's neighbours stand above the ring beyond them
            rise = np.sign(own - centre) * (centre - np.median(own[ring], axis=1)) * (beyond > 0)
            worst = np.maximum(worst, rise / np.sqrt(np.median(of_neighbours, axis=1) / 2))
        calm = np.clip(4.5 - worst, 0, 1)
        extra = calm * beyond
        return calm @ places, extra @ places

    # The fit.

    def _covariance(self, a: tuple[_Array, _Array, Any], b: tuple[_Array, _Array, Any]) -> _Array:
        """Of the field and the mean, between (locations, covariates, cell size) and the same."""
        (P_a, W_a), (P_b, W_b) = quadrature(a[0], a[2]), quadrature(b[0], b[2])
        H_a, H_b = (np.c_[np.ones(len(H)), H - self._centre] for H in (a[1], b[1]))
        field = self.amplitude * W_a @ gram(P_a, P_b, "laplacian", self.length_scale) @ W_b.T
        return field + H_a * self._of_mean @ H_b.T

    def _prior_mean(self, H: _Array) -> _Array:
        return self._start[0] + (H - self._centre) @ self._start[1:]

    def _evidence(self) -> float:
        """By expectation propagation, which leaves the sites and the smoothed values."""
        (_, X, y, _, H, *_), law, n = self._table, self._law, self._n
        groups, prior_mean = (X, H, self._size), self._prior_mean(H)
        self._K = self._covariance(groups, groups) + self._same * (self.nugget + self._outlying)
        if law.counts_events:  # Jeffreys's prior on the level
            added = self.dispersion / n.sum()
            trials = 1 + added * (self._family == "bernoulli")
            y, n = (y + added / 2) / trials, n * trials
        self._counted = y, n
        if not law.log_likelihood:
            self._sites = v, s = self.dispersion * self._v, self._s - prior_mean
            mean, covariance = posterior(self._K, v, s, self._K, self._K)
            self._smoothed = prior_mean + mean, np.sqrt(np.diag(covariance))
            return Q(self._K, v, s)
        (v, s), z = self._sites, np.linspace(-9, 9, 73)[:, None]
        for _ in range(300):
            mu, variance = leave_one_out(self._K, v, s)
            was, std = mu + (s - mu) * variance / (variance + v), (1 / variance + 1 / v) ** -0.5
            f = was + z * std
            log = law.log_likelihood(y, n / self.dispersion, prior_mean + f)
            log = log - (f - mu) ** 2 / (2 * variance)
            weights = np.exp(log - log.max(axis=0))
            mean = np.average(f, axis=0, weights=weights)
            spread = np.average((f - mean) ** 2, axis=0, weights=weights)
            if np.abs([(mean - was) / std, spread / std**2 - 1]).max() < 1e-5:
                break
            precision = 0.2 / v + 0.8 * np.maximum(1 / spread - 1 / variance, 1e-8)
            v, s = 1 / precision, (0.2 * s / v + 0.8 * (mean / spread - mu / variance)) / precision
        self._sites, g = (v, s), law.inverse_link(prior_mean + f)
        mean = np.average(g, axis=0, weights=weights)
        self._smoothed = mean, np.sqrt(np.average((g - mean) ** 2, axis=0, weights=weights))
        mass = log.max(axis=0) + np.log(weights.sum(axis=0) * std / np.sqrt(variance))
        of_site = -(np.log(variance + v) + (s - mu) ** 2 / (variance + v)) / 2
        return Q(self._K, v, s) + float(np.sum(mass - of_site))

    def _learn(self) -> None:
        (of_row, X, y, _, H, *_), V, n = self._table, self._V, self._n
        at, side = X[self._in_place.argmax(axis=1)], self._size or 0
        width = np.sqrt(np.sum(12 * at.var(axis=0) + side**2))
        scale = self._typical or V / np.median(self._v)
        if self._family == "tweedie" and not self._typical:
            scale = np.mean(n * (y - (mean := np.average(y, weights=n))) ** 2) / mean**1.5
        # To a single trial, an effect only rescales the probit.
        has_nugget = (
            self._family != "bernoulli" or np.maximum(self._in_place @ n - 1, 0).mean() >= 0.1
        )
        self._sites = scale * self._v, self._s - self._prior_mean(H)

        def objective(x: _Array) -> float:
            self.amplitude, self.length_scale = V * np.exp(x[0]), width * np.exp(x[1])
            self.nugget = V * x[2] ** 2 * has_nugget
            self.dispersion = self._fixed or scale * np.exp(x[3])
            total = self._evidence() + log_prior("amplitude", self.amplitude, V)
            total += log_prior("length_scale", self.length_scale, width)
            total += log_prior("nugget", self.nugget, V)
            if not self._fixed:  # the prior, and the likelihood of the scatter within the groups
                total += log_prior("dispersion", self.dispersion, scale)
                total -= self._dof / 2 * (x[3] + np.exp(-x[3]))
            return total

        starts = [np.array([0, x, 0.3, 0][: 3 + (not self._fixed)]) for x in (-3, -2, -1)]
        objective(_maximise(objective, starts))
        self.groups = tuple(part[of_row] for part in self._smoothed)
        P, W = quadrature(X[:1], self._size)
        self._within = (
            self.amplitude * (1 - W @ gram(P, P, "laplacian", self.length_scale) @ W.T).item()
        )

    # Answers at new places.

    def _of_places(self, mu: _Array, variance: _Array, tilt: float = 0.0) -> tuple[_Array, _Array]:
        """The mean and deviation of g(f) in places. A ceiling acts on the points within them."""
        mu = mu + tilt * np.sqrt(np.minimum(variance, self.amplitude + self.nugget))
        within = self._within if self._ceiling < np.inf else 0
        mean = _moments(self._law, mu - within / 2, variance + within, self._ceiling)[0]
        return mean, _moments(self._law, mu, variance, self._ceiling)[1]

    def _calibrate(self) -> None:
        self._ceiling, self._tilt, law, K = np.inf, 0.0, self._law, self._K
        if not law.log_likelihood:
            return
        (v, s), (y, n), prior_mean = self._sites, self._counted, self._prior_mean(self._table.H)
        mean, covariance = posterior(K, v, s, K, K)
        if law.link is np.log:
            reach = 2 * np.sqrt(np.diag(covariance) + self._within) + self._within / 2
            self._ceiling = np.max(prior_mean + mean + reach)
        mu, variance = prior_mean.copy(), -self._outlying
        for own in self._in_place > 0:  # each place, from the others
            blocks = K[~own][:, ~own], v[~own], s[~own], K[own][:, ~own], K[own][:, own]
            mean, covariance = posterior(*blocks)
            mu[own], variance[own] = mu[own] + mean, variance[own] + np.diag(covariance)
        ends = (law.inverse_link(mu + z * np.sqrt(variance + v)) for z in (-3.5, 3.5))
        total = n @ np.where(self._outlying > 0, np.clip(y, *ends), y)
        room = 0.05 * (min(total, n.sum() - total) if self._family == "bernoulli" else total)
        before = n @ self._of_places(mu, variance)[0]
        if (goal := np.clip(before, total - room, total + room)) != before:
            tilt = _root(lambda x: n @ self._of_places(mu, variance, x)[0] - goal, -5.0, 5.0)
            mean, std = self._of_places(mu, variance, tilt)
            error = np.sum((self._in_place @ (n * std)) ** 2) + self.dispersion * n @ law.variance(
                mean
            )
            self._tilt = tilt / (1 + error * (tilt / (goal - before)) ** 2)

    def _latent(self, X: _Array, H: _Array, size: float | None = None) -> tuple[_Array, _Array]:
        """The Gaussian posterior at points, or in the cells of this size."""
        table, shared = self._table, np.zeros((len(X), len(self._K)))
        if self._size:
            shared = cell_effect(X, table.X, self._size, table.X[0] - self._size / 2)
        K_su = self._covariance((X, H, size), (table.X, table.H, self._size))
        K_ss = self._covariance((X, H, size), (X, H, size))
        K_su += shared * (self.nugget + self._outlying)
        K_ss += np.diag(self.nugget + np.max(shared * self._outlying, axis=1))
        mean, covariance = posterior(self._K, *self._sites, K_su, K_ss)
        return self._prior_mean(H) + mean, np.diag(covariance)

    def predict(self, X: ArrayLike, covariates: ArrayLike | None = None) -> tuple[_Array, _Array]:
        X, table, law, size = np.array(X, dtype=float), self._table, self._law, self._size
        H = np.zeros((len(X), 0)) if covariates is None else np.array(covariates, dtype=float)
        mu, variance = self._latent(X, H)
        if not size:
            return self._of_places(mu, variance, self._tilt)
        shared = cell_effect(X, table.X, size, table.X[0] - size / 2)
        if not law.log_likelihood:
            return mu, np.sqrt(
                variance * (1 - shared @ self._trimmed() / np.maximum(shared.sum(axis=1), 1))
            )

        # A fitted cell has the value that its groups' exact likelihoods give it.
        cells = table.X[0] + size * np.floor((X - table.X[0]) / size + 0.5)
        gaussian = self._of_places(*self._latent(table.X, table.H, size))[0]
        gained = shared * self._n @ (law.link(self._smoothed[0]) - law.link(gaussian))
        whole = self._latent(cells, H, size)
        fitted = law.link(self._of_places(*whole)[0]) + gained / np.maximum(
            shared @ self._n, 1e-300
        )
        value = np.where(
            shared.any(axis=1), law.inverse_link(fitted), self._of_places(*whole, self._tilt)[0]
        )
        # Its points add up to that.
        nodes, weights = np.polynomial.legendre.leggauss(24 if X.shape[1] == 1 else 6)
        choice, mean = np.indices([len(nodes)] * X.shape[1]).reshape(X.shape[1], -1).T, 0 * mu
        weights = (weights / 2)[choice].prod(axis=1)
        for i, cell in enumerate(cells):
            inside = self._latent(cell + nodes[choice] * size / 2, H[[i] * len(choice)])[0]
            mean[i] = points_of_cell(
                mu[i], inside, weights, value[i], law.inverse_link, self._within
            )
        variance = variance * (1 + self._within * (self._family == "bernoulli"))
        mu = _root(lambda x: _moments(law, x, variance, self._ceiling)[0] - mean, mu - 30, mu + 30)
        return mean, _moments(law, mu, variance, self._ceiling)[1]

    def _trimmed(self) -> _Array:
        """The share of f's variance within each cell that the local noise rules out."""
        _, X, y, _, _, own, dof, _ = self._table
        if not self._dof:
            return 0 * y
        own, seen = own / (2 if self._family == "laplace" else 1), dof > 0
        ratios = local_dispersion_table(own[seen], dof[seen], self.dispersion)
        second = _Noise(_groups(X[seen], *ratios, None, X[seen, :0], "gamma"), "gamma", None)
        trimmed, local = 0 * y, second.groups[0] * self.dispersion
        observed = local * (2 if self._family == "laplace" else 1)
        trimmed[seen] = np.maximum(1 - observed / self._within, 0)
        return trimmed


class _Noise(_Fit):
    """The model of the groups' own dispersions, whose dispersion is 1."""

    def _read_dispersion(self) -> None:
        super()._read_dispersion()
        self._fixed = self._typical = 1.0
