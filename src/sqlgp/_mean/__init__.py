"""The mean part: what are the level and the slopes, and how well are they known?"""

from sqlgp._mean.design import Design, in_solver_units
from sqlgp._mean.mean import Mean, Tangent
from sqlgp._mean.terms import Level, Slopes, in_blocks

__all__ = ["Design", "Level", "Mean", "Slopes", "Tangent", "in_blocks", "in_solver_units"]
