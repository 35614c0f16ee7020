"""A fitted model as arrays: all that scoring needs, and all that a model file adds to a fit."""

from sqlgp._predictor.averages import AreaQueries, Averages
from sqlgp._predictor.calibrated import Calibrated, Calibration, matching_mean, on_data_scale
from sqlgp._predictor.latent import Field, Latent
from sqlgp._predictor.noise import LocalNoise
from sqlgp._predictor.predictor import Predictor, Queries, Rules
from sqlgp._predictor.reach import Reach
from sqlgp._support import AreaGeometry

__all__ = [
    "AreaGeometry",
    "AreaQueries",
    "Averages",
    "Calibrated",
    "Calibration",
    "Field",
    "Latent",
    "LocalNoise",
    "Predictor",
    "Queries",
    "Reach",
    "Rules",
    "matching_mean",
    "on_data_scale",
]
