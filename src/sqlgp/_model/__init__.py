"""The five parts joined: a `Problem` to fit, and the frozen `Model` that comes of it."""

from sqlgp._model.groups import Groups, make_groups
from sqlgp._model.mean import Mean
from sqlgp._model.model import Model, Queries, matching_mean
from sqlgp._model.problem import Objective, Problem
from sqlgp._model.propagation import Damping, propagate
from sqlgp._model.settings import Settings
from sqlgp._model.slopes import Slopes

__all__ = [
    "Damping",
    "Groups",
    "Mean",
    "Model",
    "Objective",
    "Problem",
    "Queries",
    "Settings",
    "Slopes",
    "make_groups",
    "matching_mean",
    "propagate",
]
