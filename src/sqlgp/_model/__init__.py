"""What a fit comes to, and making the predictor from that."""

from sqlgp._model.conditioned import Conditioned
from sqlgp._model.fit import Fit
from sqlgp._model.model import Model

__all__ = ["Conditioned", "Fit", "Model"]
