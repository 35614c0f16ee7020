"""Run each library's cases in a process of its own, checking every answer before it is timed."""

import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

import sqlgp
from bench import harness
from bench.peers.libraries import Library
from bench.peers.problems import Case, Problem
from bench.report import MISSING

DIFFERS = "answer differs"
# Relative to the largest entry. Some peers take distances from inner products, and lose digits.
_TOLERANCE = 1e-5


class Timing(NamedTuple):
    seconds: float = math.nan
    status: str = "ok"  # or why there is no time
    log_likelihood: float = math.nan  # Q at the result of a fit


Timings = dict[tuple[str, Case], Timing]


def agree(answer: Sequence[Any], expected: Sequence[Any]) -> bool:
    return len(answer) == len(expected) and all(
        np.shape(a) == np.shape(b) and np.abs(a - b).max() <= _TOLERANCE * np.abs(b).max()
        for a, b in zip(answer, expected, strict=True)
    )


def _time_cases(
    library: type[Library], cases: Sequence[Case], answers: dict[Case, Any], budget: float
) -> tuple[Timings, dict[Case, Any]]:
    """The timings, and `answers` with those added that this library was the first to give."""
    warnings.simplefilter("ignore", sqlgp.BoundaryWarning)
    warnings.filterwarnings("ignore", module="sklearn")  # that the best nugget is about 0
    timings = {}
    for case in cases:
        problem = Problem(case)
        job = getattr(library(problem), case.work)()
        first, result = harness.once(job)
        # Only a tuple is an answer to a common model. Fits are compared by their likelihood.
        if isinstance(result, tuple) and not agree(result, answers.setdefault(case, result)):
            timing = Timing(status=DIFFERS)
        else:
            timing = Timing(harness.best_time(job, budget, first))
        if case.work == "fit":
            timing = timing._replace(log_likelihood=problem.log_likelihood(result))
        timings[library.name, case] = timing
    return timings, answers


def measure(work: Mapping[type[Library], Sequence[Case]], budget: float) -> Timings:
    """Time each library's cases. The first library to answer a case sets the expected answer."""
    timings: Timings = {}
    answers: dict[Case, Any] = {}
    for library, cases in work.items():
        if find_spec(library.package) is None:
            timings |= {(library.name, case): Timing(status=MISSING) for case in cases}
        elif cases:
            print(f"timing {library.name} on {len(cases)} cases", file=sys.stderr, flush=True)
            measured, answers = harness.isolated(_time_cases, library, cases, answers, budget)
            timings |= measured
    return timings
