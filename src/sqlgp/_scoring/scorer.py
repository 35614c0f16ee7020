"""Answering queries on a fitted model."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sqlgp._data import checks
from sqlgp._model import Model
from sqlgp._runtime import limits
from sqlgp._runtime.progress import progress
from sqlgp._runtime.threads import blas_threads, limit_threads, run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._scoring.blocks import SHORTEST_BLOCK, Rows, block_size, run_by_region
from sqlgp._scoring.draws import generator, square_root
from sqlgp._scoring.queries import query_table

_Columns: TypeAlias = Sequence[Floats]


class Scorer:
    """One call's view of a model: how many threads to use, and whether to show progress."""

    __slots__ = ("model", "n_threads", "verbose")

    def __init__(self, model: Model, n_threads: int | None, verbose: bool) -> None:
        self.model, self.n_threads, self.verbose = model, n_threads, verbose

    def _points(self, rows: NDArray[Any], first_row: int = 0) -> Floats:
        points = checks.as_float64(np.ascontiguousarray(rows, dtype=np.float64))
        checks.require_finite(points, "X", first_row=first_row)
        self.model.check_points(points, "X", first_row)
        return points

    def _map(
        self,
        table: NDArray[Any],
        n_results: int,
        with_variance: bool,
        answer: Callable[[Floats, Rows], _Columns],
        with_count: bool = False,
    ) -> _Columns:
        """Join `answer(points, rows)` over blocks of rows."""
        n, cost = len(table), self.model.costs.get((with_variance, with_count), 0.0)
        if not n:
            return [np.empty(0) for _ in range(n_results)]
        if not cost:
            with limit_threads(self.n_threads), np.errstate(under="ignore"):
                cost = self.model.prepare(with_variance, with_count)
        if n <= max(SHORTEST_BLOCK / cost, 1) and not self.verbose:
            try:
                if n == 1:  # which has no work to share
                    return answer(self._points(table), slice(None))
                with limit_threads(self.n_threads):
                    return answer(self._points(table), slice(None))
            except FloatingPointError:
                pass  # the caller traps underflow; switching that off would slow every short call
        results, regions = [np.empty(n) for _ in range(n_results)], self.model.regions

        def score(rows: Rows) -> None:
            with np.errstate(under="ignore"):
                parts = answer(self._points(table[rows]), rows)
            for result, part in zip(results, parts, strict=True):
                result[rows] = part

        try:
            with (
                limit_threads(self.n_threads),
                progress(self.verbose, "predict", "rows", n) as advance,
            ):
                block = block_size(n, table.shape[1], cost, self.model.problem.m)
                if regions is None or n <= block:
                    run_blocks(lambda begin, end: score(slice(begin, end)), n, block, advance)
                else:
                    run_by_region(
                        score, lambda rows: regions(self._points(table[rows])), n, advance
                    )
        except ValueError as error:
            failure = error
        else:
            return results
        for begin in range(0, n, block):  # name the first bad row, by its place in the whole
            self._points(table[begin : begin + block], begin)
        raise failure

    def predict(self, X: Any, with_std: bool) -> _Columns:
        model = self.model
        return self._map(
            query_table(X, model.summary),
            1 + with_std,
            with_std or model.needs_variance(True),
            lambda points, rows: model.predict(points, with_std),
        )

    def latent(self, X: Any, with_std: bool) -> _Columns:
        model = self.model

        def answer(points: Floats, rows: Rows) -> _Columns:
            if not with_std:
                return (model.latent_mean(points),)
            mu, variance = model.latent(points)
            return mu, np.sqrt(variance)

        with_variance = with_std or model.needs_variance(False)
        return self._map(query_table(X, model.summary), 1 + with_std, with_variance, answer)

    def groups(self, with_std: bool) -> _Columns:
        with limit_threads(self.n_threads), np.errstate(under="ignore"):
            return tuple(self.model.smoothed()[: 1 + with_std])

    def leave_one_out(self) -> tuple[Floats, Floats]:
        with limit_threads(self.n_threads):
            mean, variance = self.model.leave_one_out()
        return mean, np.sqrt(variance)

    def residuals(self) -> tuple[Floats, Floats]:
        with limit_threads(self.n_threads):
            return self.model.residuals()

    def interval(self, X: Any, level: float, count: Any) -> _Columns:
        model, table = self.model, query_table(X, self.model.summary)
        if not 0 < checks.real(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        z = float(special.ndtri((1 - level) / 2))
        if count is not None:
            count = checks.scalar_or_vector(count, "count", len(table))
            checks.require(count > 0, count, "count", "it must be positive.")

        def answer(points: Floats, rows: Rows) -> _Columns:
            return model.interval(points, z, None if count is None else count[rows])

        return self._map(table, 2, True, answer, count is not None)

    def joint(self, X: Any) -> tuple[Floats, Floats]:
        table = query_table(X, self.model.summary)
        limits.refuse_above(
            limits.JOINT_ROWS,
            len(table),
            "The joint covariance of {} rows",
            8 * len(table) ** 2,
            "Use return_std=True or predict_interval, which take any number of rows.",
        )
        with limit_threads(self.n_threads), np.errstate(under="ignore"):
            return self.model.joint(self._points(table))

    def sample(self, X: Any, n_samples: int, random_state: Any) -> Floats:
        table = query_table(X, self.model.summary)
        n_samples = checks.positive_integer(n_samples, "n_samples")
        entries, what = len(table) * n_samples, "A sample of {} values (rows times n_samples)"
        limits.refuse_above(limits.SAMPLE_ENTRIES, entries, what, 16 * entries, "Draw in turns.")
        rng = generator(random_state)
        mu, covariance = self.joint(table)
        with blas_threads(self.n_threads), np.errstate(under="ignore"):
            draws = square_root(covariance) @ rng.standard_normal((len(mu), n_samples))
            draws += mu[:, None]
            return self.model.family.inverse_link(draws)
