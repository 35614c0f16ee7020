"""The five parts joined: a `Problem` to fit, and the frozen `Model` that comes of it."""

from sqlgp._model.averages import AreaQueries, Averages
from sqlgp._model.calibration import Calibration
from sqlgp._model.fitness import Fitness, fitness_of
from sqlgp._model.groups import Groups, make_groups
from sqlgp._model.latent import Latent
from sqlgp._model.mean import Mean, Tangent
from sqlgp._model.model import Model, Queries, matching_mean
from sqlgp._model.problem import Objective, Problem
from sqlgp._model.propagation import Damping, propagate
from sqlgp._model.reading import Saved
from sqlgp._model.settings import Settings
from sqlgp._model.slopes import Slopes
from sqlgp._model.suitability import doubts_about
from sqlgp._support import AreaGeometry

__all__ = [
    "AreaGeometry",
    "AreaQueries",
    "Averages",
    "Calibration",
    "Damping",
    "Fitness",
    "Groups",
    "Latent",
    "Mean",
    "Model",
    "Objective",
    "Problem",
    "Queries",
    "Saved",
    "Settings",
    "Slopes",
    "Tangent",
    "doubts_about",
    "fitness_of",
    "make_groups",
    "matching_mean",
    "propagate",
]
