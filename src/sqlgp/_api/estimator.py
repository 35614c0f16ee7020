"""The estimator, which only wires the parts together."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sqlgp._api.arguments import check_arguments, checked_threads
from sqlgp._api.modelfile import read_model, write_model
from sqlgp._api.regressor import Regressor, not_fitted
from sqlgp._data.areas import Areas
from sqlgp._data.geometry import check_crs
from sqlgp._data.summary import Summary, as_summary
from sqlgp._likelihoods import Family
from sqlgp._model import Model
from sqlgp._parameters import by_theta, from_theta, to_theta
from sqlgp._runtime.files import FilePath
from sqlgp._runtime.lazy import imported
from sqlgp._runtime.threads import limit_threads
from sqlgp._runtime.types import Floats
from sqlgp._scoring import Scorer


class SummaryGP(Regressor):
    """Gaussian process regression on a location, a statistic and a count for each group.

    The latent function f has covariance ``amplitude * k(r) + nugget * [same place]``, where r is
    distance over ``length_scale``. The family's inverse link g takes it to the data's scale.

    Parameters
    ----------
    kernel : {"laplacian", "gaussian", "matern32", "matern52"}, default "laplacian"
    family : {"gaussian", "poisson", "bernoulli", "gamma", "tweedie", "laplace"} or Family
        What the values are: means, rates, proportions, positive means, amounts that may be 0, or
        medians.
    method : {"refined", "sql"}, default "refined"
        "sql" is the published sample quasi-likelihood estimator. "refined" treats a cell as an
        average with an effect of its own, handles small counts by expectation propagation, and
        allows for wild rows, lone places and noise that differs from place to place.
    amplitude, length_scale, nugget, dispersion : float, optional
        Held at the given value, or learned if None. All but the length scale are variances. The
        length scale may be one value an axis.
    prior_mean : float, optional
        The level, on the latent scale. By default "refined" estimates it, and "sql" takes the link
        of the count-weighted mean of the values.
    anisotropic : bool or "rotated", default False
        Learn one length scale for each axis or, in the plane, a longer and a shorter one with
        their direction.
    metric : {"euclidean", "lonlat"}, default "euclidean"
        With "lonlat", the columns are longitude and latitude in degrees, and lengths are in km.
    solver : {"auto", "exact", "vecchia"}, default "auto"
        "auto" is exact up to 5,000 places.
    n_neighbors : int, default 30
        How many places each place is conditioned on by the Vecchia solver.
    n_threads : int, optional
        By default, the CPUs that the process may use, capped by ``OMP_NUM_THREADS``.
    verbose : bool, default False
        Show progress on standard error.

    Attributes
    ----------
    amplitude_, nugget_, dispersion_, prior_mean_ : float
    length_scale_ : float, or ndarray with one value an axis
    coef_, coef_std_ : ndarray of shape (p,)
        The slope of each covariate or the effect of each class, and its standard deviation. Far
        from the data, the latent mean is ``prior_mean_`` plus what these add.
    variances_ : dict
        That of each term: "field", "place" and, for a column of classes, "class:<column>". With
        periods there are also "moving field", "moving place", "place and period" and "trend".
    time_scale_ : float or None
        Over which the moving terms forget, in the periods' unit or in days. None without periods.
    angle_ : float or None
        With "rotated", the direction of the longer length scale, in degrees anticlockwise from the
        first axis, in [0, 180). Otherwise None.
    theta_ : ndarray
        The logarithms of the amplitude, length scale(s), nugget and dispersion, then any angle in
        radians, and then the logarithms of those of any periods and classes.
    converged_ : bool
    solver_ : {"exact", "vecchia"}
    summary_ : Summary
        The table that the model was fitted on.
    n_features_in_ : int
    feature_names_in_, covariate_names_in_ : ndarray of str
        Present if the locations, or the covariates, had column names. The latter go with `coef_`,
        and name a class as "column=class".

    Examples
    --------
    >>> import numpy as np
    >>> import sqlgp
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 6, 5000)
    >>> summary = sqlgp.summarize(x, np.sin(x) + rng.normal(0, 0.3, 5000), cell_size=0.25)
    >>> sqlgp.SummaryGP().fit(summary).predict([[1.57], [4.71]]).round(1)
    array([ 1., -1.])
    """

    def __init__(
        self,
        kernel: str = "laplacian",
        family: str | Family = "gaussian",
        *,
        method: str = "refined",
        amplitude: float | None = None,
        length_scale: ArrayLike | None = None,
        nugget: float | None = None,
        dispersion: float | None = None,
        prior_mean: float | None = None,
        anisotropic: bool | str = False,
        metric: str = "euclidean",
        solver: str = "auto",
        n_neighbors: int = 30,
        n_threads: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.family = family
        self.method = method
        self.amplitude = amplitude
        self.length_scale = length_scale
        self.nugget = nugget
        self.dispersion = dispersion
        self.prior_mean = prior_mean
        self.anisotropic = anisotropic
        self.metric = metric
        self.solver = solver
        self.n_neighbors = n_neighbors
        self.n_threads = n_threads
        self.verbose = verbose

    def fit(
        self,
        X: Summary | ArrayLike | Areas,
        y: ArrayLike | None = None,
        *,
        count: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        cell_size: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        bounds: Any = None,
        period: ArrayLike | None = None,
    ) -> Self:
        """Fit on a `Summary`, or on its columns: locations X, of shape (m, d), and values y.

        Without `count`, every row is one observation, and this is ordinary GP regression. If the
        fit fails or is interrupted, an earlier fit stays as it was. It warns if the model plainly
        does not fit the table; `sqlgp.diagnostics.check` says more.
        """
        summary = as_summary(
            X,
            y,
            count,
            variance=variance,
            cell_size=cell_size,
            covariates=covariates,
            bounds=bounds,
            period=period,
        )
        settings = check_arguments(self.get_params(), summary.locations.shape[1])
        check_crs(summary._provenance.crs, settings.form.metric.is_flat, "the locations")
        fit = imported("sqlgp._fitting").fit  # which a process that only scores never needs
        with limit_threads(checked_threads(self.n_threads)):
            model = fit(summary, settings, "values" if y is None else "y", self.verbose)
        return self._adopt(model, settings.arguments)

    def _adopt(self, model: Model, arguments: Mapping[str, Any]) -> Self:
        values, form, summary = model.fit.values, model.fit.form, model.fit.summary
        self.theta_, lengths = to_theta(values), values.length_scale.copy()
        self.length_scale_ = lengths if form.anisotropic or form.is_rotated else float(lengths[0])
        self.angle_ = None if values.angle is None else math.degrees(values.angle) % 180
        self.amplitude_, self.nugget_, self.dispersion_ = (
            values.amplitude,
            values.nugget,
            values.dispersion,
        )
        self.prior_mean_, *slopes = model.predictor.far_mean
        self.coef_, self.coef_std_ = (part.copy() for part in slopes)
        self.variances_ = model.fit.variances
        self.time_scale_ = None if values.time_scales is None else float(values.time_scales[0])
        self.converged_, self.solver_ = model.fit.converged, form.solver
        self.summary_, self.n_features_in_ = summary, summary.locations.shape[1]
        for stale in "feature_names_in_", "covariate_names_in_":
            vars(self).pop(stale, None)
        if names := summary._provenance.names:
            self.feature_names_in_ = np.array(names, dtype=object)
        if names := summary._provenance.legend.coefficient_names:
            self.covariate_names_in_ = np.array(names, dtype=object)
        self._model, self._arguments = model, arguments
        return self

    def _scorer(self) -> Scorer:
        if not hasattr(self, "_model"):
            raise not_fitted("This SummaryGP is not fitted yet; call fit first.")
        return Scorer(self._model.predictor, checked_threads(self.n_threads), self.verbose)

    def predict(
        self,
        X: ArrayLike | Areas,
        return_std: bool = False,
        *,
        covariates: ArrayLike | None = None,
        area: ArrayLike | None = None,
        period: Any = None,
    ) -> Any:
        """Predict on the data's scale, at any number of points X of shape (n, d).

        A model that was fitted with `covariates` needs them here too: a row for each point, or one
        for all. The same goes for `period`. One fitted on `Areas` may be told each point's by its
        label, as `area`. X may itself be `Areas`, for their averages. All of that holds for the
        methods below as well.

        Returns
        -------
        mean : ndarray of shape (n,)
            The posterior mean of g(f) under "refined"; g of the latent mean under "sql".
        std : ndarray of shape (n,)
            With `return_std`: the posterior standard deviation of g(f). It leaves out the noise
            of a new observation; see `predict_interval` for that.
        """
        scorer = self._scorer()
        return _unpack(scorer.predict(scorer.ask(X, covariates, area, period), bool(return_std)))

    def predict_latent(
        self,
        X: ArrayLike | Areas,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        covariates: ArrayLike | None = None,
        area: ArrayLike | None = None,
        period: Any = None,
    ) -> Any:
        """The posterior mean of f, with its standard deviation or its joint covariance.

        Both include the nugget. The covariance is limited to 10,000 rows.
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both.")
        scorer = self._scorer()
        asked = scorer.ask(X, covariates, area, period)
        return (
            scorer.joint(asked) if return_cov else _unpack(scorer.latent(asked, bool(return_std)))
        )

    def predict_groups(self, return_std: bool = False, *, by: ArrayLike | None = None) -> Any:
        """The smoothed value of each row of the fitted table, its own effect included.

        Results are in input order and on the data's scale, as for `predict`. Rows with count 0
        get a value too. With `by`, a label for each row, they are the count-weighted means of each
        label's rows, in sorted order of the labels.
        """
        return _unpack(self._scorer().groups(bool(return_std), by))

    def predict_interval(
        self,
        X: ArrayLike | Areas | None = None,
        level: float = 0.95,
        count: ArrayLike | None = None,
        *,
        covariates: ArrayLike | None = None,
        area: ArrayLike | None = None,
        period: Any = None,
    ) -> tuple[Floats, Floats]:
        """Central intervals ``(low, high)`` on the data's scale; without X, for the table's rows.

        They are for g(f) or, with `count` (one number, or one a row), for the statistic of that
        many new observations at each point. For whole events the ends are attainable values, so
        the interval covers at least `level`.
        """
        scorer = self._scorer()
        asked = scorer.ask_or_table(X, covariates=covariates, area=area, period=period)
        low, high = scorer.interval(asked, level, count)
        return low, high

    def sample(
        self,
        X: ArrayLike | Areas | None = None,
        n_samples: int = 1,
        random_state: Any = None,
        *,
        covariates: ArrayLike | None = None,
        area: ArrayLike | None = None,
        period: Any = None,
    ) -> Floats:
        """Joint posterior draws of g(f), of shape (len(X), n_samples), at up to 10,000 points.

        Without X they are of the table's rows, however many, with their own effects. A point in X
        has no such effect, even at a fitted point. `random_state` is a seed or a numpy generator.
        """
        scorer = self._scorer()
        asked = scorer.ask_or_table(X, covariates=covariates, area=area, period=period)
        return scorer.sample(asked, n_samples, random_state)

    def impute(self) -> Floats:
        """The table's values, with each bounded one at its expectation within its bounds.

        That is the hidden figure itself, where `predict_groups` gives the rate or mean behind it.
        """
        return self._scorer().imputed()

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """The latent ``(mean, std)`` of each row's group given the other groups, in input order.

        The hyperparameters stay as fitted.
        """
        return self._scorer().leave_one_out()

    def log_marginal_likelihood(
        self, theta: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """The objective of the fit at `theta` (by default `theta_`), and optionally its gradient.

        This is the paper's E for the Gaussian family with variances; expectation propagation's
        log probability of the data for the families with an exact likelihood under "refined"; and
        Q otherwise. "refined" adds the log priors of what it learns, and "sql" only those of
        the variances of any classes. `theta` is always the whole vector, held ones included.
        """
        with limit_threads(self._scorer().n_threads):
            fitted = self._model.fit.values
            values = fitted if theta is None else from_theta(theta, fitted)
            value, gradient = self._model.log_marginal_likelihood(values, bool(eval_gradient))
        return value if gradient is None else (value, by_theta(gradient, values))

    def save(self, path: FilePath, compact: bool = False) -> None:
        """Write the fitted model to one file, atomically, for `sqlgp.load`.

        The file holds the whole summary and no code. Its arguments are those of the fit, apart
        from `n_threads` and `verbose`, which are saved as they are now.

        It also holds all that scoring needs, so that a new process answers at once. A `compact`
        file leaves that out, to be made again by `load` and the first calls. The answers are the
        same.
        """
        now = {"n_threads": self._scorer().n_threads, "verbose": bool(self.verbose)}
        with limit_threads(now["n_threads"]):
            write_model(path, self._model, {**self._arguments, **now}, bool(compact))

    def __repr__(self) -> str:
        if not hasattr(self, "_model"):
            return super().__repr__()
        lengths = ", ".join(f"{length:.4g}" for length in np.atleast_1d(self.length_scale_))
        if self.angle_ is not None:
            lengths += f" at {self.angle_:.3g} degrees"
        places = f" at {self._model.fit.grouping.m} places" * (
            self.summary_._covariates is not None
        )
        if self.time_scale_ is not None:
            places = f" at {self._model.fit.covariance.m} places"
            lengths += f", time_scale {self.time_scale_:.4g}"
        return (
            f"{super().__repr__()} fitted on {len(self.summary_)} groups{places}: "
            f"amplitude {self.amplitude_:.4g}, length_scale {lengths}, nugget {self.nugget_:.4g}, "
            f"dispersion {self.dispersion_:.4g}{'' if self.converged_ else ' (not converged)'}"
        )


def load(path: FilePath, family: Family | None = None, *, allow_large: bool = False) -> SummaryGP:
    """Read a model written by `SummaryGP.save`. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path-like
    family : Family, optional
        The custom family that the model was fitted with. It is checked against the file.
    allow_large : bool, default False
        Loading a compact file factors the covariance once. Without this, a model for which that
        takes gigabytes or minutes is refused: an exact one of over 10,000 places. So is a file of
        either form with as much work under Vecchia and over 100 neighbours.

    Raises
    ------
    ValueError
        If the file is cut short, altered, of a newer format, or not a valid model.

    Examples
    --------
    >>> import tempfile
    >>> import sqlgp
    >>> gp = sqlgp.SummaryGP().fit([[0], [1], [2]], [1.0, 3.0, 2.0], count=[5, 9, 7])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gp.save(f"{folder}/model.sqlgp")
    ...     sqlgp.load(f"{folder}/model.sqlgp").amplitude_ == gp.amplitude_
    True
    """
    model, arguments = read_model(path, family, allow_large)
    return SummaryGP(**arguments)._adopt(model, arguments)


def _unpack(results: Sequence[Floats]) -> Floats | tuple[Floats, ...]:
    return results[0] if len(results) == 1 else tuple(results)
