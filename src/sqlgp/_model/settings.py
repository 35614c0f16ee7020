"""What the user chose."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqlgp._covariance import Kernel
from sqlgp._likelihoods import BaseFamily
from sqlgp._parameters import Values
from sqlgp._support import Metric


@dataclass(frozen=True, eq=False)
class Settings:
    """The estimator's arguments, checked."""

    arguments: Mapping[str, Any]  # as they were given
    kernel: Kernel
    family: BaseFamily
    metric: Metric
    refined: bool
    anisotropic: bool  # whether each axis has its own length scale, and perhaps its own units
    is_rotated: bool
    held: Values  # the hyperparameters that were given
    prior_mean: float | None
    solver: str
    n_neighbors: int
    # Fitted by release 0.1.0: without priors, with each row at a point a group of its own, with
    # every variance in E, and with plug-in sites for the gamma family.
    is_early: bool = False

    @property
    def holds_variances(self) -> bool:
        """The user has then stated the law of f, and the table is not asked about it."""
        return "amplitude" in self.held and "nugget" in self.held
