"""The mean part: what do the level and the covariates add, and how well is that known?"""

from sqlgp._mean.design import Design, in_solver_units
from sqlgp._mean.mean import Mean, Tangent
from sqlgp._mean.terms import Classes, Level, Slopes, Term, in_blocks

__all__ = [
    "Classes",
    "Design",
    "Level",
    "Mean",
    "Slopes",
    "Tangent",
    "Term",
    "in_blocks",
    "in_solver_units",
]
