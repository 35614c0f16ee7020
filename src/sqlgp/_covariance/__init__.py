"""The covariance part: what are K_uu and K_*u, and their slopes?

A `CovarianceModel` joins a kernel to a support. At given hyperparameters it is a `Covariance`,
which is all that a solver sees.
"""

from sqlgp._covariance.covariance import Covariance, mirrored
from sqlgp._covariance.kernels import KERNELS, Kernel
from sqlgp._covariance.model import CovarianceModel, axes_of
from sqlgp._covariance.occasions import Occasions
from sqlgp._covariance.panel import Panel
from sqlgp._covariance.periods import PeriodModel
from sqlgp._covariance.sums import Sums

__all__ = [
    "KERNELS",
    "Covariance",
    "CovarianceModel",
    "Kernel",
    "Occasions",
    "Panel",
    "PeriodModel",
    "Sums",
    "axes_of",
    "mirrored",
]
