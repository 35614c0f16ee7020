"""Named hyperparameters: how a part declares its own, and how their values travel."""

from sqlgp._parameters.declaration import Parameter, Scales, Values

__all__ = ["Parameter", "Scales", "Values"]
