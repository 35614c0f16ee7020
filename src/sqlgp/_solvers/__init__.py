"""The solver part: what are Q, its gradient, the leave-one-out moments and the predictions?"""

from sqlgp import _limits
from sqlgp._covariance import Layout
from sqlgp._solvers.base import Evaluation, Posterior, Solver, System
from sqlgp._solvers.exact import Exact
from sqlgp._solvers.vecchia import Vecchia
from sqlgp._types import Floats

__all__ = [
    "SOLVERS",
    "Evaluation",
    "Posterior",
    "Solver",
    "System",
    "make_pilot",
    "make_solver",
    "resolve",
]

SOLVERS = ("auto", "exact", "vecchia")

_PILOT_FROM = 120  # groups; below, an exact evaluation costs little more than a pilot's
_PILOT_NEIGHBORS = 20
_PILOT_TERMS = 10_000


def resolve(name: str, m: int, n_neighbors: int) -> str:
    """The solver that `name` means for m groups, or a refusal if it cannot take them."""
    if name == "auto":
        name = "exact" if m <= _limits.AUTO_EXACT_GROUPS else "vecchia"
    k, fewer = min(n_neighbors, m), "Lower n_neighbors, or pool groups into larger cells."
    if name == "exact":
        what = "solver='exact' on {} groups"
        _limits.refuse_above(_limits.EXACT_GROUPS, m, what, 12 * m * m, "Use solver='vecchia'.")
    else:
        what = "Each thread's work on {} neighbours"
        _limits.refuse_above(_limits.VECCHIA_NEIGHBORS, k, what, 128 * k * k, fewer)
        what = "A table of {} neighbours (groups times n_neighbors)"
        _limits.refuse_above(_limits.VECCHIA_ENTRIES, m * k, what, 20 * m * k, fewer)
    return name


def make_solver(
    name: str, layout: Layout, length_scale: Floats, n_neighbors: int, n_threads: int | None
) -> Solver:
    """The named solver. Neighbours are chosen by the distance that `length_scale` implies."""
    if name == "exact":
        return Exact(layout.m, n_threads)
    return Vecchia(layout, length_scale, n_neighbors, n_threads)


def make_pilot(layout: Layout, length_scale: Floats, n_threads: int | None) -> Solver:
    """A solver with a cheap, rough Q, on which to compare starts and measure curvature."""
    if layout.m < _PILOT_FROM:
        return Exact(layout.m, n_threads)
    return Vecchia(layout, length_scale, _PILOT_NEIGHBORS, n_threads, most_terms=_PILOT_TERMS)
