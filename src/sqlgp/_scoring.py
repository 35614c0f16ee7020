"""Answering queries on a fitted model, block by block, so that memory stays flat."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy import special

from sqlgp import _checks, _limits
from sqlgp._families.intervals import counts_whole_events, statistic_quantile
from sqlgp._model import Model
from sqlgp._problem import DISPERSION
from sqlgp._progress import progress
from sqlgp._settings import checked_threads
from sqlgp._summary import Summary
from sqlgp._threads import blas_threads, run_blocks, thread_count
from sqlgp._types import Floats

# In nanoseconds of work: below the first a thread is not worth waking, and above the second
# Ctrl-C and the progress bar would lag.
_SHORTEST_BLOCK, _LONGEST_BLOCK = 2e5, 2e7
_MOST_ENTRIES = 1 << 15  # coordinates in a block, which bounds its temporary arrays
_TILE = 128  # rows that the variance kernel takes through the factor together

_Columns: TypeAlias = Sequence[Floats]


class Scorer:
    """One call's view of a model: how many threads to use, and whether to show progress."""

    __slots__ = ("model", "n_threads", "verbose")

    def __init__(self, model: Model, n_threads: int | None, verbose: bool) -> None:
        self.model, self.n_threads, self.verbose = model, checked_threads(n_threads), verbose

    def _table(self, X: Any) -> NDArray[Any]:
        """The queries as a matrix of any real dtype; blocks convert their own rows."""
        summary = self.model.problem.summary
        dim = summary.locations.shape[1]
        if type(X) is np.ndarray and X.ndim == 2 and X.shape[1] == dim and X.dtype.kind == "f":
            return X
        if isinstance(X, Summary):
            raise ValueError(
                "X is a Summary. Pass its locations, or call predict_groups for the fitted table."
            )
        names, fitted_names = _checks.column_names(X), summary._provenance.names
        if names is not None and fitted_names is not None and names != fitted_names:
            raise ValueError(
                f"X has columns {list(names)}, but the model was fitted on {list(fitted_names)}. "
                "The feature names should match those that were passed during fit, in order."
            )
        table = _checks.numeric(X, "X")
        if table.shape == (0,):  # an empty list cannot say how many columns it has
            return table.reshape(0, dim)
        table = _checks.matrix(table, "X", vector_is_column=False)
        if table.shape[1] != dim:
            raise ValueError(
                f"X has {table.shape[1]} features, but SummaryGP is expecting {dim} features "
                "as input."
            )
        return table

    def _points(self, rows: NDArray[Any], first_row: int = 0) -> Floats:
        points = _checks.as_float64(np.ascontiguousarray(rows, dtype=np.float64))
        _checks.require_finite(points, "X", first_row=first_row)
        self.model.problem.settings.metric.check(points, "X", first_row)
        return points

    def _map(
        self,
        table: NDArray[Any],
        n_results: int,
        cost: float,
        answer: Callable[[Floats, slice], _Columns],
    ) -> _Columns:
        """Join `answer(points, rows)` over blocks of rows that each take `cost` nanoseconds."""
        n = len(table)
        if 0 < n <= max(_SHORTEST_BLOCK / cost, 1) and not self.verbose:
            try:
                return answer(self._points(table), slice(None))
            except FloatingPointError:
                pass  # the caller traps underflow; switching that off would slow every short call
        threads = thread_count(self.n_threads)
        work = min(max(n * cost / (4 * threads), _SHORTEST_BLOCK), _LONGEST_BLOCK)
        block = min(int(work / cost), _MOST_ENTRIES // table.shape[1]) // _TILE * _TILE or _TILE
        results = [np.empty(n) for _ in range(n_results)]

        def score(begin: int, end: int) -> None:
            rows = slice(begin, end)
            with np.errstate(under="ignore"):
                parts = answer(self._points(table[rows], begin), rows)
            for result, part in zip(results, parts, strict=True):
                result[rows] = part

        try:
            with progress(self.verbose, "predict", "rows", n) as advance:
                run_blocks(score, n, block, threads, advance)
        except ValueError as error:
            failure = error
        else:
            return results
        for begin in range(0, n, block):  # threads may have met a later bad row first
            self._points(table[begin : begin + block], begin)
        raise failure

    def predict(self, X: Any, with_std: bool) -> _Columns:
        model = self.model
        with_variance = with_std or (model.problem.settings.refined and not model.family.is_linear)

        def answer(points: Floats, rows: slice) -> _Columns:
            targets = model.covariance.points(points)
            if with_variance:
                return model.on_data_scale(*model.latent(targets), with_std)
            return (model.family.inverse_link(model.latent_mean(targets)),)

        return self._map(self._table(X), 1 + with_std, model.posterior.cost(with_variance), answer)

    def latent(self, X: Any, with_std: bool) -> _Columns:
        model = self.model

        def answer(points: Floats, rows: slice) -> _Columns:
            targets = model.covariance.points(points)
            if not with_std:
                return (model.latent_mean(targets),)
            mu, variance = model.latent(targets)
            return mu, np.sqrt(variance)

        return self._map(self._table(X), 1 + with_std, model.posterior.cost(with_std), answer)

    def groups(self, with_std: bool) -> _Columns:
        with np.errstate(under="ignore"):
            return tuple(self.model.smoothed(self.n_threads)[: 1 + with_std])

    def interval(self, X: Any, level: float, count: Any) -> _Columns:
        model, family, table = self.model, self.model.family, self._table(X)
        if not 0 < _checks.real(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        z, dispersion = float(special.ndtri((1 - level) / 2)), float(model.parameters[DISPERSION])
        cost = model.posterior.cost(True)
        if count is not None:
            count = _checks.scalar_or_vector(count, "count", len(table))
            _checks.require(count > 0, count, "count", "it must be positive.")
            whole = counts_whole_events(model.problem.groups.data, dispersion)
            cost += 0 if family.sampling() is None else 5e4

        def answer(points: Floats, rows: slice) -> _Columns:
            mu, variance = model.latent(model.covariance.points(points))
            if count is None:
                ends = [family.inverse_link(mu + end * np.sqrt(variance)) for end in (z, -z)]
            else:
                noise = family.point_dispersion(dispersion, model.within_group, mu, whole)
                ends = [
                    statistic_quantile(family, end, mu, variance, count[rows], noise, whole)
                    for end in (z, -z)
                ]
            return np.minimum(*ends), np.maximum(*ends)  # a link may be decreasing

        return self._map(table, 2, cost, answer)

    def joint(self, X: Any) -> tuple[Floats, Floats]:
        table = self._table(X)
        _limits.refuse_above(
            _limits.JOINT_ROWS,
            len(table),
            "The joint covariance of {} rows",
            8 * len(table) ** 2,
            "Use return_std=True or predict_interval, which take any number of rows.",
        )
        with np.errstate(under="ignore"):
            return self.model.joint(self._points(table), self.n_threads)

    def sample(self, X: Any, n_samples: int, random_state: Any) -> Floats:
        table, n_samples = self._table(X), _checks.positive_integer(n_samples, "n_samples")
        entries, what = len(table) * n_samples, "A sample of {} values (rows times n_samples)"
        _limits.refuse_above(_limits.SAMPLE_ENTRIES, entries, what, 16 * entries, "Draw in turns.")
        rng = _generator(random_state)
        mu, covariance = self.joint(table)
        with blas_threads(self.n_threads), np.errstate(under="ignore"):
            draws = _square_root(covariance) @ rng.standard_normal((len(mu), n_samples))
            draws += mu[:, None]
            return self.model.family.inverse_link(draws)


def _generator(random_state: Any) -> np.random.Generator | np.random.RandomState:
    if isinstance(random_state, np.random.RandomState):
        return random_state
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "random_state must be None, a whole number of 0 or more, or a numpy generator, not "
            f"{random_state!r}."
        ) from error


def _square_root(covariance: Floats) -> Floats:
    """R with R R' = covariance, which may be singular."""
    if not len(covariance):
        return covariance
    try:
        return scipy.linalg.cholesky(covariance, lower=True)
    except np.linalg.LinAlgError:
        values, vectors = scipy.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0))
