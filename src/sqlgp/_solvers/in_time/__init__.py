"""The two solvers for a table by period, whose sites are occasions."""

from sqlgp._solvers.in_time.base import PeriodPosterior, Targets
from sqlgp._solvers.in_time.exact import ExactInTime
from sqlgp._solvers.in_time.vecchia import VecchiaInTime
from sqlgp._solvers.in_time.view import PeriodView

__all__ = ["ExactInTime", "PeriodPosterior", "PeriodView", "Targets", "VecchiaInTime"]
