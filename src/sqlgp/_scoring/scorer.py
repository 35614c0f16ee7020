"""Answering queries on a fitted model."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from sqlgp._core import distributions
from sqlgp._data import checks
from sqlgp._data.labels import read_labels
from sqlgp._predictor import Predictor, Regions, Rows, check_joint_size
from sqlgp._runtime import limits
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.errstate import allow_underflow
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


class _Job(NamedTuple):
    n_results: int
    with_variance: bool
    answer: Callable[[Any, Any, Floats | None], _Columns]  # of an answerer, queries and counts
    count: Floats | None = None  # type: ignore[assignment]  # hides tuple.count

    def on(self, asked: Asked, rows: Block) -> _Columns:
        count = None if self.count is None else self.count[rows]
        return self.answer(asked.answerer, asked.queries(rows), count)


class Scorer:
    """One call's view of a model: how many threads to use, and whether to show progress."""

    __slots__ = ("n_threads", "predictor", "verbose")

    def __init__(self, predictor: Predictor, n_threads: int | None, verbose: bool) -> None:
        self.predictor, self.n_threads, self.verbose = predictor, n_threads, verbose

    def ask(self, X: Any, covariates: Any, area: Any, period: Any) -> Asked:
        return ask(self.predictor, X, covariates, area, period)

    def ask_or_table(self, X: Any, **rest: Any) -> Asked | None:
        """None stands for the rows of the table."""
        if X is not None:
            return self.ask(X, **rest)
        for name in (name for name, given in rest.items() if given is not None):
            raise ValueError(f"Without X, the rows of the table have their own {name}; pass none.")
        return None

    def _map(self, asked: Asked, job: _Job) -> _Columns:
        """Join its answers over blocks of rows."""
        if not len(asked):
            return [np.empty(0) for _ in range(job.n_results)]
        try:
            results = (self._by_period if asked.has_periods else self._answers)(asked, job)
        except ValueError as error:
            failure = error
        else:
            if asked.doubt:
                warn(asked.doubt, SqlgpWarning)
            return results
        asked.check()
        raise failure

    def _by_period(self, asked: Asked, job: _Job) -> _Columns:
        """One period at a time, so that what is made for each is made once."""
        results = [np.empty(len(asked)) for _ in range(job.n_results)]
        with limit_threads(self.n_threads), allow_underflow():
            for rows, part in asked.by_period():
                count = None if job.count is None else job.count[rows]
                found = self._answers(part, job._replace(count=count))
                if len(part) == len(asked):
                    results = list(found)
                for result, column in zip(results, found, strict=True):
                    if result is not column:
                        result[rows] = column
        return results

    def _answers(self, asked: Asked, job: _Job) -> _Columns:
        n, wanted = len(asked), (job.with_variance, job.count is not None)
        if not (cost := asked.predictor.costs.get(wanted, 0.0)):
            with limit_threads(self.n_threads), allow_underflow():
                # A first call for one row is a server's, whose later ones should not wait.
                prepare, is_first = asked.predictor.prepare, n == asked.size == 1
                cost = prepare(*wanted, is_first) if asked.scores_points else _PLAIN_COST
        cost *= asked.size
        if n <= max(SHORTEST_BLOCK / cost, 1) and not self.verbose:
            try:
                if n == asked.size == 1:  # one point has no work to share
                    return job.on(asked, _ALL)
                with limit_threads(self.n_threads):
                    return job.on(asked, _ALL)
            except FloatingPointError:
                pass  # the caller traps underflow; switching that off would slow short calls
        return self._in_blocks(asked, job, cost)

    def _in_blocks(self, asked: Asked, job: _Job, cost: float) -> _Columns:
        n, predictor = len(asked), asked.predictor
        results = [np.empty(n) for _ in range(job.n_results)]

        def score(rows: Block) -> None:
            for result, part in zip(results, job.on(asked, rows), strict=True):
                result[rows] = part

        with (
            limit_threads(self.n_threads),
            allow_underflow(),
            progress(self.verbose, "predict", "rows", n) as advance,
        ):
            # A variance keeps a number for each uncertain direction of the trend.
            dim = max(asked.table.shape[1], predictor.gaussian.n_directions // 16)
            block = block_size(n, math.ceil(dim * asked.size), cost, len(predictor.places))
            if (
                n <= block
                or isinstance(asked, AskedAreas)
                or not asked.scores_points
                or (regions := predictor.regions) is None
            ):
                run_blocks(lambda begin, end: score(slice(begin, end)), n, block, advance)
            else:
                run_by_region(score, lambda rows: regions(asked.points(rows)), n, advance)
        return results

    def predict(self, asked: Asked, with_std: bool) -> _Columns:
        with_variance = with_std or self.predictor.needs_variance(True)
        return self._map(
            asked, _Job(1 + with_std, with_variance, lambda by, some, _: by.predict(some, with_std))
        )

    def latent(self, asked: Asked, with_std: bool) -> _Columns:
        def answer(answerer: Any, queries: Any, _: object) -> _Columns:
            if not with_std:
                return (answerer.latent_mean(queries),)
            mu, variance = answerer.latent(queries)
            return mu, np.sqrt(variance)

        return self._map(
            asked, _Job(1 + with_std, with_std or self.predictor.needs_variance(False), answer)
        )

    @contextmanager
    def _about_table(self) -> Iterator[Rows]:
        reach, covariates = self.predictor.reach, self.predictor.summary._covariates
        if reach and covariates is not None and (doubt := reach.doubt(covariates)):
            warn(doubt, SqlgpWarning)  # for a row whose count is 0
        with limit_threads(self.n_threads), allow_underflow():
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
        with limit_threads(self.n_threads), allow_underflow():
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
        return self._map(asked, _Job(2, True, lambda by, some, n: by.interval(some, z, n), count))

    def _each_row(self) -> Regions:
        return Regions.of_groups(self.predictor.table.grouping.of_row)

    def _at_once(self, asked: Asked, answer: Callable[[Any], T]) -> T:
        asked.check()
        with limit_threads(self.n_threads), allow_underflow():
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
