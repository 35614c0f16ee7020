"""The five parts joined into one objective, once everything about them is decided."""

from sqlgp._objective.evidence import Derivatives, Evidence, Objective
from sqlgp._objective.propagation import Damping, propagate

__all__ = ["Damping", "Derivatives", "Evidence", "Objective", "propagate"]
