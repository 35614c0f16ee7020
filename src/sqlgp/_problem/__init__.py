"""Every decision about a table that comes before the search for its hyperparameters."""

from sqlgp._problem.doubts import doubts_about
from sqlgp._problem.lone import ORDINARY
from sqlgp._problem.methods import Published, Refined
from sqlgp._problem.problem import Problem

__all__ = ["ORDINARY", "Problem", "Published", "Refined", "doubts_about"]
