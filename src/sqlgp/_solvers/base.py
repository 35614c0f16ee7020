"""What every solver takes and gives.

All of it is in units of the amplitude, so A = K_uu + diag(noise) has entries of order 1 whatever
the units of the data.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from sqlgp._covariance import Covariance, CovarianceModel, Sums
from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._support import Axes, Support

if TYPE_CHECKING:
    from sqlgp._solvers.joint import Joint

T = TypeVar("T")

# A pivot below this is mostly rounding error, even though its square root exists.
MIN_PIVOT = 2e-13
_JITTERS = (0.0, *(10.0**power for power in range(-12, 0)))


class Trend(NamedTuple):
    """What the mean part makes of B A^-1 B', for the c columns B of a system.

    The first row of `rows @ B` is the residual about the best trend. Each other row is a direction
    in which the trend is uncertain, by one standard deviation.
    """

    rows: Floats  # (c, c)
    quadratic: float  # the residual's r' A^-1 r, plus any penalty on the trend
    log_det: float  # what the trend's uncertainty adds to log det A
    squares: float  # the sum of b' A^-1 b over the rows b of `rows @ B`
    departed: float = 0.0  # the same for what the mean part knows besides B A^-1 B'

    def arrays(self) -> Arrays:
        return {"rows": self.rows, "sums": np.array(self[1:])}

    @classmethod
    def restored(cls, c: int, saved: Saved) -> Self:
        return cls(saved.floats("rows", c, c), *saved.floats("sums", 4).tolist())


class LeftOut(NamedTuple):
    """What the other places say of each place's columns `trend.rows @ B`, given the trend."""

    trend: Trend
    means: Floats  # (c, m)
    misses: Floats  # (c, m) the columns less those means, without the rounding of a subtraction
    variance: Floats  # (m,) of the field, without the place's effect
    # (m,) of the columns, 1 / diag(A^-1). None if all this is from a few neighbours, which cannot
    # say what a place did to the trend.
    total: Floats | None


class System(NamedTuple):
    """One Gaussian problem: (c, m) `columns` to solve for, observed with (m,) variances `noise`."""

    covariance: Covariance
    noise: Floats
    columns: Floats
    trend: Callable[[Floats], Trend]


class Evaluation(NamedTuple):
    """Q = -(m log(2 pi) + log_det + trend.log_det + trend.quadratic) / 2, in pieces."""

    log_det: float
    trend: Trend
    slopes: Floats  # of Q along each direction of the diagonal, then by each log length scale
    # About minus the Hessian of Q: by the log of a factor on all of A, and then as the slopes are.
    information: Floats
    left_out: Callable[[], LeftOut]  # that of the Posterior, whose trend need not be Q's
    posterior: "Callable[[], Posterior] | None" = None  # if that is no more work than `left_out`


class Posterior(Protocol):
    """The field given the columns `trend.rows @ B`. Immutable, and safe to share."""

    covariance: Covariance
    trend: Trend
    solution: Floats  # (c, m) A^-1 times each of those columns
    jitter: float
    converged: bool
    error: float  # roughly how far from smooth its answers are, in prior standard deviations

    def prepare(self, with_variance: bool, thoroughly: bool = False) -> float:
        """Make what all calls of `score` share or, `thoroughly`, what any may need.

        Returns roughly the nanoseconds that a point takes.
        """

    def arrays(self) -> Arrays:
        """All that `Solver.restored` needs, so that no call has anything left to make."""

    def score(self, points: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        """As `predict`, by the quickest way for any number of query points."""

    @property
    def regions(self) -> Callable[[Floats], Indices] | None:
        """Numbers points in the user's coordinates, if `score` is quicker for those that share one.

        Near numbers are near places.
        """

    def predict(self, targets: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        """(c, n) K_*u times `solution`, and (n,) the diagonal of K_*u A^-1 K_u*.

        Without the variance, only the first row of the former.
        """

    def interior_means(self, places: Support, points: Support) -> Floats:
        """The first row of `score` at the points of these places' `interior`."""

    def explain(self, sums: Sums) -> tuple[Floats, Floats]:
        """As `predict` with the variance, for sums."""

    def explain_jointly(self, sums: Sums) -> tuple[Floats, Floats]:
        """The same with all of K_*u A^-1 K_u*, by which the data reduce their covariance."""

    def joint(self, others: Support, effect: float) -> "Joint":
        """Of the places and then some others of their kind, whose effects have this variance."""

    def left_out(self, roughly: bool = False) -> LeftOut:
        """With `roughly`, the variances may be a little large, if that saves much time."""


class Solver(ABC):
    """Made for one covariance model. It may keep work space, and is safe to share."""

    is_exact = False
    blas_threads: int | None = 1  # the most that help, or None for all; callers hold BLAS to it

    @abstractmethod
    def __init__(self, model: CovarianceModel, axes: Axes, n_neighbors: int) -> None:
        """Any neighbours are chosen by the distance that `axes` imply."""

    @staticmethod
    @abstractmethod
    def check_size(m: int, k: int) -> None:
        """Refuse m places with k neighbours if they would take too much memory."""

    @staticmethod
    @abstractmethod
    def heavy_work(m: int, k: int) -> str | None:
        """What conditioning would do, in words, if that takes gigabytes or minutes."""

    def for_axes(self, axes: Axes) -> Self:
        """The solver that would be made for these axes, which may be this one."""
        return self

    @abstractmethod
    def evaluate(
        self, system: System, directions: Floats | None, is_final: bool = False
    ) -> Evaluation:
        """Q, with its slopes if (q, m) directions in which the diagonal may move are given.

        If this may well be the last system, as `is_final` says, what its posterior needs is kept.
        """

    @abstractmethod
    def condition(self, system: System, is_tiled: bool = True) -> Posterior:
        """Unless it `is_tiled`, an approximate posterior takes each point on its own."""

    def with_solution(self, system: System, solution: Floats, smoothed: Floats) -> Posterior:
        """For targets alone: the posterior, with another (c, m) solution ahead of its own.

        `smoothed` is K_uu times that.
        """
        raise NotImplementedError("Only a solver in space alone takes another's solution.")

    @staticmethod
    @abstractmethod
    def restored(
        covariance: Covariance, c: int, n_neighbors: int, saved: Saved, is_tiled: bool = True
    ) -> Posterior:
        """The posterior of c columns that gave these `arrays`."""


def fill_gaps(
    predict: Callable[[Support, bool], tuple[Floats, Floats | None]],
    cost: Callable[[bool], float],
    points: Support,
    means: Floats,
    explained: Floats | None,
) -> None:
    """Have `predict` replace each NaN among the first means, and the rest where `explained` is."""

    def fill(rows: Integers, with_variance: bool) -> None:
        def work(begin: int, end: int) -> None:
            some = rows[begin:end]
            found, found_explained = predict(points.pick(some), with_variance)
            if explained is not None and with_variance:
                means[1:, some], explained[some] = found[1:], found_explained
            else:
                means[0, some] = found[0]

        run_blocks(work, len(rows), 128 * math.ceil(1e5 / cost(with_variance)))

    fill(np.flatnonzero(np.isnan(means[0])), False)
    if explained is not None:
        fill(np.flatnonzero(np.isnan(explained)), True)


def with_least_jitter(attempt: Callable[[float], T | None]) -> tuple[T, float]:
    """The first result that is not None as ever more is added to the diagonal, and how much."""
    for jitter in _JITTERS:
        if (result := attempt(jitter)) is not None:
            return result, jitter
    raise np.linalg.LinAlgError(
        "The covariance matrix cannot be factored, even with jitter. Check that the "
        "hyperparameters are on the scale of the data."
    )
