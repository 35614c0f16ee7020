"""What every solver takes and gives.

All of it is in units of the amplitude, so A = correlations + (nugget + noise) I has entries of
order 1 whatever the units of the data.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from sqlgp._covariance import Covariance, Targets
from sqlgp._types import Floats

T = TypeVar("T")

# A pivot below this is mostly rounding error, even though its square root exists.
MIN_PIVOT = 2e-13
_JITTERS = (0.0, *(10.0**power for power in range(-12, 0)))


class System(NamedTuple):
    """One Gaussian problem: residuals r observed with variances `noise`."""

    covariance: Covariance
    r: Floats
    noise: Floats


class Evaluation(NamedTuple):
    """Q and its gradient, in pieces."""

    sums: Floats  # laid out as kernels.h says, from SQ_LOG_DET on
    cavities: Callable[[], tuple[Floats, Floats]]  # see Posterior; computed when called


class Posterior(Protocol):
    """The field given the residuals. Immutable, and safe to use from many threads."""

    covariance: Covariance
    jitter: float

    def cost(self, with_variance: bool) -> float:
        """Roughly the nanoseconds that one target takes, for sizing blocks."""

    def predict(self, targets: Targets, with_variance: bool) -> tuple[Floats, Floats | None]:
        """The mean of each target, and by how much the data reduce its variance."""

    def explained_covariance(self, targets: Targets) -> Floats:
        """By how much the data reduce the joint covariance of the targets."""

    def cavities(self, n_threads: int | None) -> tuple[Floats, Floats]:
        """The mean and variance of each group given all the others."""


class Solver(Protocol):
    n_threads: int | None
    blas_threads: int | None  # the most that help; a caller holds BLAS to this many

    def evaluate(self, system: System, with_gradient: bool) -> Evaluation: ...

    def condition(self, system: System) -> Posterior: ...


def with_least_jitter(attempt: Callable[[float], T | None]) -> tuple[T, float]:
    """The first result that is not None as ever more is added to the diagonal, and how much."""
    for jitter in _JITTERS:
        if (result := attempt(jitter)) is not None:
            return result, jitter
    raise np.linalg.LinAlgError(
        "The covariance matrix cannot be factored, even with jitter. Check that the "
        "hyperparameters are on the scale of the data."
    )
