"""Learning the hyperparameters, and with them any sites that depend on them.

Only here do the named hyperparameters become one vector.
"""

from sqlgp._fitting.fit import fit, make_model
from sqlgp._fitting.theta import flatten, from_theta, to_theta

__all__ = ["fit", "flatten", "from_theta", "make_model", "to_theta"]
