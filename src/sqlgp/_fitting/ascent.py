"""Scoring steps on the hyperparameters, with a sweep of the sites from the same factorisation.

A step is Newton's, within a box that shrinks when the objective falls. The Hessian is the
information, corrected by what the last few steps showed of the gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from sqlgp._core import steps
from sqlgp._fitting.space import SearchSpace
from sqlgp._likelihoods import Sites
from sqlgp._objective import Damping, Objective
from sqlgp._parameters import Values
from sqlgp._runtime.types import Floats

_MOST_STEPS, _PATIENCE = 200, 15  # in all, and of those that come no nearer to the goal
_RADIUS, _LEAST_RADIUS = 1.0, 1e-4  # of the box
_MEMORY = 4  # steps
_LOCAL = 8.0  # the most squared standard errors that a step may span and tell the curvature

Look: TypeAlias = Callable[[Values, Sites], Objective]
Secants: TypeAlias = tuple[tuple[Floats, Floats], ...]  # moves, and how far the gradient fell


class Goal(NamedTuple):
    gain: float  # that further steps and sweeps may still promise, in nats
    error: float  # of any site, in standard deviations


class Point(NamedTuple):
    x: Floats
    values: Values
    objective: Objective
    gradient: Floats
    information: Floats
    error: float = 0.0  # of the sites
    doubt: float = 0.0  # by how much the value may be off for that
    gain: float = math.inf  # that a step promises
    secants: Secants = ()

    def distance(self, goal: Goal) -> float:
        """At most 1 if it meets the goal."""
        return max(
            math.sqrt(max(self.gain + self.doubt / 4, 0) / goal.gain), self.error / goal.error
        )

    def rise_from(self, other: "Point") -> float:
        """The least by which it is higher, allowing for the sites and for rounding."""
        value = self.objective.value
        return value - other.objective.value - (self.doubt + other.doubt + 2e-9 * abs(value))

    @property
    def swept(self) -> Sites:
        return self.objective.sites if self.objective.sweep is None else self.objective.sweep.take()


def point_at(space: SearchSpace, look: Look, x: Floats, sites: Sites) -> Point:
    objective = look(values := space.values(x), sites)
    assert objective.slopes is not None
    errors = () if (sweep := objective.sweep) is None else (sweep.error, sweep.doubt)
    return Point(x, values, objective, *space.derivatives(x, values, objective.slopes), *errors)


def ascend(
    space: SearchSpace,
    look: Look,
    start: Point,
    goal: Goal,
    slack: float = 0.0,
    is_idle: Callable[[Point], bool] | None = None,
) -> Point:
    """The first point that meets the goal, or else the nearest to it.

    The objective may fall by `slack` in a step, if it is only roughly that of the gradient.
    The ascent is given up at a point from which it `is_idle` to go on.
    """
    best = here = start
    radius, stale, damping, secants = _RADIUS, 0, Damping(), start.secants
    for _ in range(_MOST_STEPS):
        model = here.gradient, here.information, secants
        move, gain = steps.newton_step(*model, *space.box(here.x, _RADIUS))
        here = here._replace(gain=gain, secants=secants)
        if here.distance(goal) < best.distance(goal) or here.rise_from(best) > 1 + slack:
            best, stale = here, 0
        if best.distance(goal) <= 1 or radius < _LEAST_RADIUS or stale > _PATIENCE:
            break
        if is_idle and is_idle(here):
            return here
        if radius != _RADIUS:
            move = steps.newton_step(*model, *space.box(here.x, radius))[0]
        sweep, sites = here.objective.sweep, here.objective.sites
        if sweep is not None:
            sites = damping.take(sweep)
            if sweep.level_error**2 > 4 + gain / 10:
                move = 0 * move  # the slopes mean little until the sites have found the level
        there = point_at(space, look, (here.x + move).clip(space.low, space.high), sites)
        if is_long := (size := move @ here.information @ move) > _LOCAL:
            secants = ()
        elif size > (here.doubt + there.doubt) / 10:
            secants = (*secants, (move, here.gradient - there.gradient))[-_MEMORY:]
        stale += there.objective.value < here.objective.value + 0.01
        if 0 < (fall := here.rise_from(there)) <= slack and there.gradient @ move < 0 and is_long:
            # It went over the top, and without a secant so would the step back.
            here, radius = there, min(space.radius_of(here.x, move), radius) / 2
        elif fall <= slack:
            is_climbing = there.rise_from(here) > max(gain / 4, _LOCAL)  # steeply, as promised
            here, radius = there, min(2 * radius, _RADIUS * (1 + is_climbing))
        else:
            radius = min(space.radius_of(here.x, move), radius) / 3
    return best
