"""The five parts joined: a `Problem` to fit, and the frozen `Model` that comes of it."""

from sqlgp._model.groups import Groups, make_groups
from sqlgp._model.mean import Mean
from sqlgp._model.model import Model, matching_mean
from sqlgp._model.problem import Objective, Problem
from sqlgp._model.propagation import Damping, propagate
from sqlgp._model.settings import Settings

__all__ = [
    "Damping",
    "Groups",
    "Mean",
    "Model",
    "Objective",
    "Problem",
    "Settings",
    "make_groups",
    "matching_mean",
    "propagate",
]
