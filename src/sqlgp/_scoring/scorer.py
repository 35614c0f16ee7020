"""Answering queries on a fitted model."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from sqlgp._core import distributions
from sqlgp._data import checks
from sqlgp._predictor import Predictor
from sqlgp._runtime import limits
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.progress import progress
from sqlgp._runtime.threads import limit_threads, run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._runtime.warnings import SqlgpWarning, warn
from sqlgp._scoring.blocks import SHORTEST_BLOCK, Rows, block_size, run_by_region
from sqlgp._scoring.draws import generator, square_root
from sqlgp._scoring.queries import Asked, ask

_Columns: TypeAlias = Sequence[Floats]
_ALL = slice(None)


class Scorer:
    """One call's view of a model: how many threads to use, and whether to show progress."""

    __slots__ = ("n_threads", "predictor", "verbose")

    def __init__(self, predictor: Predictor, n_threads: int | None, verbose: bool) -> None:
        self.predictor, self.n_threads, self.verbose = predictor, n_threads, verbose

    def ask(self, X: Any, covariates: Any, area: Any) -> Asked:
        return ask(self.predictor, X, covariates, area)

    def _map(
        self,
        asked: Asked,
        n_results: int,
        with_variance: bool,
        answer: Callable[[Any, Rows], _Columns],
        with_count: bool = False,
    ) -> _Columns:
        """Join `answer(queries, rows)` over blocks of rows."""
        results = self._answers(asked, n_results, with_variance, answer, with_count)
        if asked.doubt:
            warn(asked.doubt, SqlgpWarning)
        return results

    def _answers(
        self,
        asked: Asked,
        n_results: int,
        with_variance: bool,
        answer: Callable[[Any, Rows], _Columns],
        with_count: bool,
    ) -> _Columns:
        n, cost = len(asked), self.predictor.costs.get((with_variance, with_count), 0.0)
        if not n:
            return [np.empty(0) for _ in range(n_results)]
        if not cost:
            with limit_threads(self.n_threads), np.errstate(under="ignore"):
                # A first call for one row is a server's, whose later ones should not wait.
                cost = self.predictor.prepare(with_variance, with_count, n == asked.size == 1)
        cost *= asked.size
        try:
            if n <= max(SHORTEST_BLOCK / cost, 1) and not self.verbose:
                try:
                    if n == asked.size == 1:  # one point has no work to share
                        return answer(asked.queries(_ALL), _ALL)
                    with limit_threads(self.n_threads):
                        return answer(asked.queries(_ALL), _ALL)
                except FloatingPointError:
                    pass  # the caller traps underflow; switching that off would slow short calls
            return self._in_blocks(asked, n_results, cost, answer)
        except ValueError as error:
            failure = error
        asked.check()
        raise failure

    def _in_blocks(
        self, asked: Asked, n_results: int, cost: float, answer: Callable[[Any, Rows], _Columns]
    ) -> _Columns:
        n, regions = len(asked), self.predictor.regions
        results = [np.empty(n) for _ in range(n_results)]

        def score(rows: Rows) -> None:
            with np.errstate(under="ignore"):
                parts = answer(asked.queries(rows), rows)
            for result, part in zip(results, parts, strict=True):
                result[rows] = part

        with limit_threads(self.n_threads), progress(self.verbose, "predict", "rows", n) as advance:
            dim = math.ceil(asked.table.shape[1] * asked.size)
            block = block_size(n, dim, cost, len(self.predictor.places))
            if regions is None or n <= block or asked.size > 1:
                run_blocks(lambda begin, end: score(slice(begin, end)), n, block, advance)
            else:
                run_by_region(score, lambda rows: regions(asked.points(rows)), n, advance)
        return results

    def predict(self, asked: Asked, with_std: bool) -> _Columns:
        predictor = self.predictor
        with_variance = with_std or predictor.needs_variance(True)
        return self._map(
            asked,
            1 + with_std,
            with_variance,
            lambda some, rows: asked.answerer.predict(some, with_std),
        )

    def latent(self, asked: Asked, with_std: bool) -> _Columns:
        predictor = self.predictor

        def answer(queries: Any, rows: Rows) -> _Columns:
            if not with_std:
                return (asked.answerer.latent_mean(queries),)
            mu, variance = asked.answerer.latent(queries)
            return mu, np.sqrt(variance)

        return self._map(asked, 1 + with_std, with_std or predictor.needs_variance(False), answer)

    def groups(self, with_std: bool) -> _Columns:
        reach, covariates = self.predictor.reach, self.predictor.summary.covariates
        if reach and covariates is not None and (doubt := reach.doubt(covariates)):
            warn(doubt, SqlgpWarning)  # for a row whose count is 0
        with limit_threads(self.n_threads), np.errstate(under="ignore"):
            return tuple(self.predictor.table.smoothed()[: 1 + with_std])

    def leave_one_out(self) -> tuple[Floats, Floats]:
        with limit_threads(self.n_threads):
            mean, variance = self.predictor.table.leave_one_out()
        return mean, np.sqrt(variance)

    def interval(self, asked: Asked, level: float, count: Any) -> _Columns:
        if not 0 < checks.real(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        z = float(distributions.normal_quantile((1 - level) / 2))
        if count is not None:
            count = checks.scalar_or_vector(count, "count", len(asked))
            checks.require(count > 0, count, "count", "it must be positive.")

        def answer(queries: Any, rows: Rows) -> _Columns:
            return asked.answerer.interval(queries, z, None if count is None else count[rows])

        return self._map(asked, 2, True, answer, count is not None)

    def joint(self, asked: Asked) -> tuple[Floats, Floats]:
        limits.refuse_above(
            limits.JOINT_ROWS,
            len(asked),
            "The joint covariance of {} rows",
            8 * len(asked) ** 2,
            "Use return_std=True or predict_interval, which take any number of rows.",
        )
        if not len(asked):
            return np.empty(0), np.empty((0, 0))
        asked.check()
        with limit_threads(self.n_threads), np.errstate(under="ignore"):
            mean, covariance = asked.answerer.joint(asked.queries(_ALL))
        if asked.doubt:
            warn(asked.doubt, SqlgpWarning)
        return mean, covariance

    def sample(self, asked: Asked, n_samples: int, random_state: Any) -> Floats:
        n_samples = checks.positive_integer(n_samples, "n_samples")
        entries, what = len(asked) * n_samples, "A sample of {} values (rows times n_samples)"
        limits.refuse_above(limits.SAMPLE_ENTRIES, entries, what, 16 * entries, "Draw in turns.")
        rng = generator(random_state)
        mu, covariance = self.joint(asked)
        with blas_threads(self.n_threads), np.errstate(under="ignore"):
            draws = square_root(covariance) @ rng.standard_normal((len(mu), n_samples))
            draws += mu[:, None]
            family = self.predictor.family
            if family.ceiling < math.inf:
                np.minimum(draws, family.cap(mu, covariance.diagonal())[:, None], out=draws)
            return family.inverse_link(draws)
