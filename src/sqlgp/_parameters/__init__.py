"""Named hyperparameters: how a part declares its own, and how their values travel."""

from sqlgp._parameters.declaration import Parameter, Scales, Values
from sqlgp._parameters.priors import Prior, log_normal, near_zero, off_zero

__all__ = ["Parameter", "Prior", "Scales", "Values", "log_normal", "near_zero", "off_zero"]
