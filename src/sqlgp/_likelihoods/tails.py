"""Heavy tails for the effects: a group many standard errors from its neighbours is real."""

import numpy as np

from sqlgp._runtime.types import Floats

# Given its neighbours, a group's latent value has the model's variance times a factor. That is
# nearly always 1, and otherwise of any order of magnitude alike.
_FACTORS = 4.0 ** np.arange(25)[:, None]
_LOG_ODDS = np.where(_FACTORS > 1, np.log(1e-4), 0)
ORDINARY = 3.0  # standard deviations, within which a group's effect stays as it is
_MOST_SHRUNK = 0.05  # the share of its departure that an outlying group may lose


def _matched_factor(squares: Floats, variance: Floats, noise: Floats) -> Floats:
    """The one factor that gives the same posterior mean as the mixture."""
    total = noise + variance * _FACTORS
    log_odds = _LOG_ODDS - (np.log(total) + squares / total) / 2
    weights = np.exp(np.maximum(log_odds - log_odds.max(axis=0), -200)) / total
    return np.sum(_FACTORS * weights, axis=0) / weights.sum(axis=0)


def _added_variance(departure: Floats, variance: Floats, noise: Floats) -> Floats:
    ordinary = _matched_factor(ORDINARY**2 * (variance + noise), variance, noise)
    return variance * np.maximum(_matched_factor(departure**2, variance, noise) - ordinary, 0)


def outlying_variance(
    departure: Floats, variance: Floats, noise: Floats, roughness: Floats
) -> Floats:
    """The variance to add to each group's effect.

    A group is observed `departure` from what its neighbours say, with the `variance` of that and
    its own `noise`. The neighbours are `roughness` times as scattered as the model expects. Among
    rough ones a departure is part of a peak or an edge, which the field should follow, so there
    the effect is widened only so far that the group keeps its value.
    """
    alone = _added_variance(departure, variance, noise)
    in_context = _added_variance(departure, variance * np.maximum(roughness, 1), noise)
    enough = noise / _MOST_SHRUNK - variance - noise
    return np.minimum(alone, np.maximum(in_context, enough))
