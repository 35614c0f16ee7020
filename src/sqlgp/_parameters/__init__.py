"""Named hyperparameters: how a part declares its own, and how their values travel."""

from sqlgp._parameters.declaration import Held, Parameter, Scales, Values
from sqlgp._parameters.priors import (
    PRIORS,
    EachOffZero,
    LogNormal,
    NearOne,
    NearZero,
    OffZero,
    Prior,
)
from sqlgp._parameters.theta import by_theta, flatten, from_theta, to_theta, unflatten

__all__ = [
    "PRIORS",
    "EachOffZero",
    "Held",
    "LogNormal",
    "NearOne",
    "NearZero",
    "OffZero",
    "Parameter",
    "Prior",
    "Scales",
    "Values",
    "by_theta",
    "flatten",
    "from_theta",
    "to_theta",
    "unflatten",
]
