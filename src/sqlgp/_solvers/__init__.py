"""The solver part: what are Q, its gradient and A^-1 B, and what follows for targets?"""

from sqlgp._covariance import CovarianceModel, PeriodModel
from sqlgp._runtime import limits
from sqlgp._solvers.base import (
    Evaluation,
    LeftOut,
    Posterior,
    Solver,
    System,
    Trend,
    with_least_jitter,
)
from sqlgp._solvers.exact import Exact
from sqlgp._solvers.in_time import ExactInTime, PeriodPosterior, PeriodView, Targets, VecchiaInTime
from sqlgp._solvers.joint import Joint
from sqlgp._solvers.local import Neighborhoods
from sqlgp._solvers.mosaic import Mosaic
from sqlgp._solvers.sketch import Sketch
from sqlgp._solvers.vecchia import Vecchia
from sqlgp._support import Axes

__all__ = [
    "SOLVERS",
    "Evaluation",
    "Joint",
    "LeftOut",
    "Mosaic",
    "Neighborhoods",
    "PeriodPosterior",
    "PeriodView",
    "Posterior",
    "Sketch",
    "Solver",
    "System",
    "Targets",
    "Trend",
    "make_pilot",
    "make_solver",
    "resolve",
    "with_least_jitter",
]

SOLVERS: dict[str, type[Solver]] = {"exact": Exact, "vecchia": Vecchia}

_IN_TIME: dict[str, type[Solver]] = {"exact": ExactInTime, "vecchia": VecchiaInTime}
_PILOT_TERMS = 10_000


def resolve(name: str, m: int, n_neighbors: int) -> str:
    """The solver that `name` means for m places, or a refusal if it cannot take them."""
    if name == "auto":
        name = "exact" if m <= limits.AUTO_EXACT_PLACES else "vecchia"
    SOLVERS[name].check_size(m, min(n_neighbors, m))
    return name


def make_pilot(
    model: CovarianceModel, axes: Axes, n_neighbors: int, is_sampled: bool = True
) -> Solver:
    """A solver with a cheap, rough Q, on which to make the long part of a search."""
    kind = VecchiaInTime if isinstance(model, PeriodModel) else Vecchia
    return kind(model, axes, n_neighbors, most_terms=_PILOT_TERMS if is_sampled else model.n_sites)


def make_solver(name: str, model: CovarianceModel, axes: Axes, n_neighbors: int) -> Solver:
    return (_IN_TIME if isinstance(model, PeriodModel) else SOLVERS)[name](model, axes, n_neighbors)
