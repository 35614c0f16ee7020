"""Learning the hyperparameters and the sites, and every decision that rests on them."""

from sqlgp._fitting.fit import conclude, fit
from sqlgp._fitting.fitness import fitness_of

__all__ = ["conclude", "fit", "fitness_of"]
