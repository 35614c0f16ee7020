"""What is timed, and the target for each ratio."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from bench.data import TRAINING_ROWS
from bench.peers.libraries import PEERS, Floor, GPBoost, Pandas, Reference, ScikitLearn, Sqlgp
from bench.peers.problems import Case
from bench.report import Target

KERNELS = "laplacian", "gaussian"
LONG = 4.0  # degrees: a length scale at which no library meets subnormal numbers
_OTHERS = Reference.name, *(peer.name for peer in PEERS)


class Sizes(NamedTuple):
    cells: tuple[float, float, float] = (0.4, 0.1, 0.05)
    mean_points: int = 200_000
    std_points: int = 20_000
    raw_rows: int = 10_000_000
    dgemm: int = 2000
    budget: float = 0.6  # seconds of repeats for each timing


QUICK = Sizes((1.6, 0.8, 0.6), 2000, 500, 50_000, 200, 0.005)


class Check(NamedTuple):
    """sqlgp's slowest time on `cases` against the best of some libraries' times on `baseline`.

    A lower bound is on the speed-up, theirs over ours. An upper bound is on ours over theirs.
    """

    work: str
    cases: tuple[Case, ...]
    against: str
    libraries: tuple[str, ...]
    baseline: Case
    must: Target | None
    aim: Target | None = None
    also: tuple[str, ...] = ()  # timed on the baseline, with no target

    def timed(self) -> Iterator[tuple[str, Case]]:
        yield from ((Sqlgp.name, case) for case in self.cases)
        yield from ((name, self.baseline) for name in (*self.libraries, *self.also))


def _faster(times: float) -> Target:
    return Target(low=times, style="{:.3g}x")


def _within(times: float) -> Target:
    return Target(high=times, style="{:.3g}x")


def _versus(work: str, case: Case, library: str, *targets: Target | None) -> Check:
    return Check(work, (case,), library, (library,), case, *targets)


def _own(work: str, cases: list[Case], against: str, baseline: Case, must: Target) -> Check:
    return Check(work, tuple(cases), against, (Sqlgp.name,), baseline, must)


def objective(sizes: Sizes, kernel: str) -> Iterator[Check]:
    work, peers = "Objective + gradient", tuple(peer.name for peer in PEERS if peer.objective)
    for i, size in enumerate(sizes.cells):
        case, also = Case("objective", kernel, size, length_scale=LONG), (Reference.name,)
        yield Check(work, (case,), "fastest peer", peers, case, _faster(4), _faster(6), also)
        if i:
            yield _versus(work, case, Floor.name, _within(1.2))._replace(against="dpotrf + dpotri")


def short(sizes: Sizes, kernel: str) -> Iterator[Check]:
    work = "Objective + gradient, worst of 1, 2 and 3 cells"
    for size in sizes.cells:
        long = Case("objective", kernel, size, length_scale=LONG)
        cases = [long._replace(length_scale=cells * size) for cells in (1, 2, 3)]
        yield _own(work, cases, "long length scale", long, _within(1.15))


def fit(sizes: Sizes, kernel: str) -> Iterator[Check]:
    for size, peer in itertools.product(sizes.cells[:2], (ScikitLearn, GPBoost)):
        case = Case("fit", kernel, size, rows=TRAINING_ROWS)
        check = _versus("Whole fit + mean", case, peer.name, _faster(5), _faster(15))
        yield check._replace(also=_OTHERS)


def mean(sizes: Sizes, kernel: str) -> Iterator[Check]:
    for i, size in enumerate(sizes.cells):
        case = Case("mean", kernel, size, sizes.mean_points)
        check = _versus("Mean", case, ScikitLearn.name, _faster(15), _faster(50))
        yield check._replace(also=() if i else _OTHERS)  # the rest would take minutes


def std(sizes: Sizes, kernel: str) -> Iterator[Check]:
    # At the larger sizes, those left out would take minutes.
    others = _OTHERS, tuple(name for name in _OTHERS if name != GPBoost.name), ()
    for i, must in enumerate([_faster(6), _faster(3), None]):
        case = Case("std", kernel, sizes.cells[i], sizes.std_points)
        check = _versus("Mean + std", case, ScikitLearn.name, must, _faster(10))
        yield check._replace(also=others[i])


def row(sizes: Sizes, kernel: str) -> Iterator[Check]:
    case = Case("mean", kernel, sizes.cells[0], 1)
    check = _versus("One row", case, ScikitLearn.name, _faster(12), _faster(30))
    yield check._replace(also=_OTHERS)


def summarize(sizes: Sizes, kernel: str) -> Iterator[Check]:
    case = Case("summarize", "", sizes.cells[1], sizes.raw_rows)
    yield _versus("Summarize", case, Pandas.name, _faster(3))


def threads(sizes: Sizes, kernel: str) -> Iterator[Check]:
    one = Case("mean", kernel, sizes.cells[1], sizes.mean_points, threads=1)
    yield _own("Mean on two threads", [one._replace(threads=2)], "one thread", one, _faster(1.7))


def refined(sizes: Sizes, kernel: str) -> Iterator[Check]:
    base = Case("method_fit", kernel, sizes.cells[1], rows=TRAINING_ROWS)
    for work, sql, limit in [
        ("Refined fit, Gaussian", base, 1.5),
        ("Refined fit, Poisson (EP)", base._replace(family="poisson"), 4),
        ("Refined fit, Bernoulli (EP)", base._replace(family="bernoulli"), 4),
        ("Refined mean", base._replace(work="method_mean", points=sizes.mean_points), 3),
    ]:
        yield _own(work, [sql._replace(method="refined")], '"sql"', sql, _within(limit))


ROWS = {f.__name__: f for f in (objective, short, fit, mean, std, row, summarize, threads, refined)}


def checks(rows: list[str], sizes: Sizes) -> list[Check]:
    """Each check once, though some do not depend on the kernel."""
    found = (check for name in rows for kernel in KERNELS for check in ROWS[name](sizes, kernel))
    return list(dict.fromkeys(found))
