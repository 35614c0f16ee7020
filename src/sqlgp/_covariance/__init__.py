"""The covariance part: what are K_uu and K_*u?

A kernel, point or cell support, and the plane or the sphere. Solvers see only `Layout`,
`Covariance`, `Targets` and `Neighbors`.
"""

from sqlgp._covariance.covariance import KERNELS, Covariance, Targets
from sqlgp._covariance.layout import Layout
from sqlgp._covariance.metrics import METRICS, Metric
from sqlgp._covariance.neighbors import Neighbors, spatial_order

__all__ = [
    "KERNELS",
    "METRICS",
    "Covariance",
    "Layout",
    "Metric",
    "Neighbors",
    "Targets",
    "spatial_order",
]
