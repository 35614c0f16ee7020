"""A fitted model as arrays: all that scoring needs, and all that a model file adds to a fit."""

from sqlgp._predictor.averages import AreaQueries, Averages
from sqlgp._predictor.calibrated import Calibrated, Calibration, matching_mean, on_data_scale
from sqlgp._predictor.draws import check_joint_size
from sqlgp._predictor.in_time import PeriodLatent
from sqlgp._predictor.latent import Field, Latent
from sqlgp._predictor.noise import LocalNoise
from sqlgp._predictor.periods import PeriodPredictor
from sqlgp._predictor.predictor import Predictor, Queries, Rules
from sqlgp._predictor.reach import Reach
from sqlgp._predictor.regions import Regions, Rows
from sqlgp._predictor.table import Laws
from sqlgp._support import AreaGeometry

__all__ = [
    "AreaGeometry",
    "AreaQueries",
    "Averages",
    "Calibrated",
    "Calibration",
    "Field",
    "Latent",
    "Laws",
    "LocalNoise",
    "PeriodLatent",
    "PeriodPredictor",
    "Predictor",
    "Queries",
    "Reach",
    "Regions",
    "Rows",
    "Rules",
    "check_joint_size",
    "matching_mean",
    "on_data_scale",
]
