"""Answering queries on a fitted model."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np

from sqlgp._core import distributions
from sqlgp._data import checks
from sqlgp._data.labels import read_labels
from sqlgp._predictor import Predictor, Regions, Rows, check_joint_size
from sqlgp._runtime import limits
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.progress import progress
from sqlgp._runtime.threads import limit_threads, run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._runtime.warnings import SqlgpWarning, warn
from sqlgp._scoring.blocks import SHORTEST_BLOCK, Block, block_size, run_by_region
from sqlgp._scoring.draws import generator
from sqlgp._scoring.queries import Asked, AskedAreas, ask

_Columns: TypeAlias = Sequence[Floats]
T = TypeVar("T")
_ALL = slice(None)
_PLAIN_COST = 100.0  # nanoseconds


class Scorer:
    """One call's view of a model: how many threads to use, and whether to show progress."""

    __slots__ = ("n_threads", "predictor", "verbose")

    def __init__(self, predictor: Predictor, n_threads: int | None, verbose: bool) -> None:
        self.predictor, self.n_threads, self.verbose = predictor, n_threads, verbose

    def ask(self, X: Any, covariates: Any, area: Any) -> Asked:
        return ask(self.predictor, X, covariates, area)

    def ask_or_table(self, X: Any, **rest: Any) -> Asked | None:
        """None stands for the rows of the table."""
        if X is not None:
            return self.ask(X, **rest)
        for name in (name for name, given in rest.items() if given is not None):
            raise ValueError(f"Without X, the rows of the table have their own {name}; pass none.")
        return None

    def _map(
        self,
        asked: Asked,
        n_results: int,
        with_variance: bool,
        answer: Callable[[Any, Block], _Columns],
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
        answer: Callable[[Any, Block], _Columns],
        with_count: bool,
    ) -> _Columns:
        n, cost = len(asked), self.predictor.costs.get((with_variance, with_count), 0.0)
        if not n:
            return [np.empty(0) for _ in range(n_results)]
        if not cost:
            with limit_threads(self.n_threads), np.errstate(under="ignore"):
                # A first call for one row is a server's, whose later ones should not wait.
                wanted = with_variance, with_count, n == asked.size == 1
                cost = self.predictor.prepare(*wanted) if asked.scores_points else _PLAIN_COST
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
        self, asked: Asked, n_results: int, cost: float, answer: Callable[[Any, Block], _Columns]
    ) -> _Columns:
        n, regions = len(asked), self.predictor.regions
        results = [np.empty(n) for _ in range(n_results)]

        def score(rows: Block) -> None:
            with np.errstate(under="ignore"):
                parts = answer(asked.queries(rows), rows)
            for result, part in zip(results, parts, strict=True):
                result[rows] = part

        with limit_threads(self.n_threads), progress(self.verbose, "predict", "rows", n) as advance:
            # A variance keeps a number for each uncertain direction of the trend.
            dim = max(asked.table.shape[1], self.predictor.gaussian.n_directions // 16)
            dim = math.ceil(dim * asked.size)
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

        def answer(queries: Any, rows: Block) -> _Columns:
            if not with_std:
                return (asked.answerer.latent_mean(queries),)
            mu, variance = asked.answerer.latent(queries)
            return mu, np.sqrt(variance)

        return self._map(asked, 1 + with_std, with_std or predictor.needs_variance(False), answer)

    @contextmanager
    def _about_table(self) -> Iterator[Rows]:
        reach, covariates = self.predictor.reach, self.predictor.summary._covariates
        if reach and covariates is not None and (doubt := reach.doubt(covariates)):
            warn(doubt, SqlgpWarning)  # for a row whose count is 0
        with limit_threads(self.n_threads), np.errstate(under="ignore"):
            yield Rows(self.predictor)

    def groups(self, with_std: bool, by: Any) -> _Columns:
        table = self.predictor.table
        with self._about_table() as rows:
            if by is None:
                return tuple(table.smoothed()[: 1 + with_std])
            of_row, count = table.grouping.of_row, self.predictor.summary.count
            regions = Regions.of(read_labels(by, "by", len(of_row))[1], of_row, count)
            if not with_std:
                return (rows.mean(regions),)
            with blas_threads():
                return rows.mean(regions), rows.std(regions)

    def imputed(self) -> Floats:
        with limit_threads(self.n_threads), np.errstate(under="ignore"):
            return self.predictor.table.imputed()

    def leave_one_out(self) -> tuple[Floats, Floats]:
        with limit_threads(self.n_threads):
            mean, variance = self.predictor.table.leave_one_out()
        return mean, np.sqrt(variance)

    def interval(self, asked: Asked | None, level: float, count: Any) -> _Columns:
        """Without anything `asked`, for the rows of the table."""
        if not 0 < checks.real(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        z = float(distributions.normal_quantile((1 - level) / 2))
        if count is not None:
            n = len(self.predictor.summary if asked is None else asked)
            count = checks.scalar_or_vector(count, "count", n)
            checks.require(count > 0, count, "count", "it must be positive.")
        if asked is None:
            with self._about_table() as rows:
                return rows.interval(self._each_row(), z, count)

        def answer(queries: Any, rows: Block) -> _Columns:
            return asked.answerer.interval(queries, z, None if count is None else count[rows])

        return self._map(asked, 2, True, answer, count is not None)

    def _each_row(self) -> Regions:
        return Regions.of_groups(self.predictor.table.grouping.of_row)

    def _at_once(self, asked: Asked, answer: Callable[[Any], T]) -> T:
        asked.check()
        with limit_threads(self.n_threads), np.errstate(under="ignore"):
            result = answer(asked.queries(_ALL))
        if asked.doubt:
            warn(asked.doubt, SqlgpWarning)
        return result

    def joint(self, asked: Asked) -> tuple[Floats, Floats]:
        check_joint_size(len(asked))
        if not len(asked):
            return np.empty(0), np.empty((0, 0))
        return self._at_once(asked, asked.answerer.joint)

    def sample(self, asked: Asked | None, n_samples: int, random_state: Any) -> Floats:
        n = checks.positive_integer(n_samples, "n_samples")
        entries = n * len(self.predictor.summary if asked is None else asked)
        what = "A sample of {} values (rows times n_samples)"
        limits.refuse_above(limits.SAMPLE_ENTRIES, entries, what, 16 * entries, "Draw in turns.")
        normal = generator(random_state).standard_normal
        if not entries:
            return np.empty((0, n))
        if asked is not None and not isinstance(asked, AskedAreas):  # those may be the table's own
            check_joint_size(len(asked))
        with blas_threads(self.n_threads):
            if asked is not None:
                return self._at_once(asked, lambda some: asked.answerer.sample(some, n, normal))
            with self._about_table() as rows:
                return rows.sample(self._each_row(), n, normal)
