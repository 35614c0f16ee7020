"""Learning the hyperparameters, and with them any sites that depend on them."""

from sqlgp._fitting.strategy import optimize

__all__ = ["optimize"]
