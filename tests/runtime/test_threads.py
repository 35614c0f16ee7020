"""Threads, forks, Ctrl-C, and the state of the process that a call must leave alone."""

import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from sqlgp import Areas, SummaryGP, summarize
from sqlgp._covariance import Covariance
from sqlgp._model import Conditioned
from sqlgp._predictor import Predictor
from sqlgp._problem import Problem
from sqlgp._runtime import blas, threads
from sqlgp._runtime.blas import blas_libraries, blas_threads
from sqlgp._runtime.errstate import allow_underflow
from sqlgp._runtime.lazy import imported
from sqlgp._runtime.threads import (
    limit_threads,
    run_blocks,
    thread_count,
)
from tests.tables import HELD, QUERIES, SETUPS, answers, every_setup, make_table, mean_and_std

PATIENCE = 120  # seconds before a hang is called one
MANY = np.random.default_rng(0).uniform(-50, 650, (3000, 2))  # several blocks, for either solver


def blas_counts():
    return [library.num_threads for library in blas_libraries()]


def watch(monkeypatch, owner, name, before):
    """Call `before()` ahead of every call of a method."""
    method = getattr(owner, name)

    def watched(*arguments):
        before()
        return method(*arguments)

    monkeypatch.setattr(owner, name, watched)


def ctrl_c_at(monkeypatch, owner, name, call):
    """Send SIGINT during that call of a method. Returns a list with an entry for each call."""
    calls = []

    def count():
        calls.append(threading.get_ident())
        if len(calls) == call:
            signal.raise_signal(signal.SIGINT)

    watch(monkeypatch, owner, name, count)
    return calls


@pytest.fixture
def python_handles_ctrl_c():
    """A process started in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [(None, 6), ("2", 2), (" 3,1", 3), ("64", 6), ("0", 6), ("-1", 6), ("", 6), ("many", 6)],
)
def test_default_threads_are_the_affinity_capped_by_omp_num_threads(monkeypatch, setting, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(6)), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if setting is not None:
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
    with limit_threads(9):
        assert thread_count() == 9
    assert thread_count() == expected


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_a_process_pinned_to_one_cpu_scores_on_one_thread(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    gp, seen, cpus = SummaryGP(**HELD).fit(**make_table()), set(), os.sched_getaffinity(0)
    watch(monkeypatch, Predictor, "latent", lambda: seen.add(threading.get_ident()))
    os.sched_setaffinity(0, {min(cpus)})
    try:
        gp.predict(np.tile(MANY, (100, 1)), return_std=True)
    finally:
        os.sched_setaffinity(0, cpus)
    assert seen == {threading.get_ident()}


@pytest.mark.parametrize("n_threads", [1, 3])
def test_prediction_uses_as_many_threads_as_asked(monkeypatch, n_threads):
    gp = SummaryGP(**HELD).fit(**make_table()).set_params(n_threads=n_threads)
    seen, everyone = set(), threading.Barrier(n_threads)

    def arrive():
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            everyone.wait(PATIENCE)

    watch(monkeypatch, Predictor, "latent", arrive)
    gp.predict(np.tile(MANY, (30, 1)), return_std=True)
    assert len(seen) == n_threads


@every_setup
def test_results_do_not_depend_on_the_number_of_threads(setup):
    one, four = (setup.fit(make_table(), n_threads=n) for n in (1, 4))
    assert_array_equal(four.theta_, one.theta_)
    X = np.tile(MANY, (4, 1))
    assert_array_equal(mean_and_std(four, X), mean_and_std(one, X))


@every_setup
def test_eight_threads_on_one_model_get_the_serial_results(setup):
    def ask(gp, i):
        elsewhere = gp.log_marginal_likelihood(gp.theta_ + i / 10)
        return np.hstack([elsewhere, answers(gp, QUERIES + i), *mean_and_std(gp, MANY + i)])

    # Two models, so that the threads also race to fill the caches of theirs.
    serial, shared = (setup.fit(make_table(), n_threads=2, **HELD) for _ in range(2))
    start = threading.Barrier(8)

    def ask_together(i):
        start.wait(PATIENCE)
        return ask(shared, i)

    before = blas_counts()
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(ask_together, range(8)))
    assert_array_equal(results, [ask(serial, i) for i in range(8)])
    assert blas_counts() == before


def test_any_thread_can_limit_blas_after_another_has():
    def counts_inside():
        with blas_threads(1):
            return blas_counts()

    before = blas_counts()
    with ThreadPoolExecutor(1) as pool:
        assert counts_inside() == pool.submit(counts_inside).result() == [1] * len(before)
    assert blas_counts() == before


def test_fits_in_several_threads_get_the_serial_results():
    def fit(setup):
        return setup.fit(make_table("poisson"), family="poisson").theta_

    with ThreadPoolExecutor(8) as pool:
        assert_array_equal(list(pool.map(fit, SETUPS)), list(map(fit, SETUPS)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@every_setup
def test_a_forked_child_predicts_and_fits_as_its_parent_did(setup):
    gp, X = setup.fit(make_table(), n_threads=2, **HELD), np.tile(MANY, (4, 1))
    expected = mean_and_std(gp, X)  # which starts the parent's threads

    def in_child():
        assert_array_equal(mean_and_std(gp, X), expected)
        assert_array_equal(mean_and_std(setup.fit(make_table(), n_threads=2, **HELD), X), expected)

    assert exit_code_of_child(in_child) == 0


def exit_code_of_child(target):
    child = multiprocessing.get_context("fork").Process(target=target)
    child.start()
    child.join(PATIENCE)
    code = child.exitcode
    child.kill()
    return code


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("asks", ["the same model", "another"])
def test_a_child_forked_during_a_first_call_answers(monkeypatch, asks):
    warming, other, third = (SETUPS[0].fit(make_table()) for _ in range(3))
    expected, parent, condition = mean_and_std(third), os.getpid(), Conditioned.by
    inside, forked = threading.Event(), threading.Event()

    def slowly(*arguments, **keywords):
        if os.getpid() == parent:
            inside.set()
            forked.wait(2 * PATIENCE)
        return condition(*arguments, **keywords)

    monkeypatch.setattr(Conditioned, "by", slowly)  # as the local noise is made ready
    asked = other if asks == "another" else warming
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(mean_and_std, warming)
        assert inside.wait(PATIENCE)
        code = exit_code_of_child(lambda: assert_array_equal(mean_and_std(asked), expected))
        forked.set()
    assert code == 0
    assert_array_equal(answer.result(), expected)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_during_a_first_import_has_the_module(tmp_path, monkeypatch):
    (tmp_path / "slow_module.py").write_text("import time\ntime.sleep(0.2)\nvalue = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        importing = pool.submit(imported, "slow_module")
        while "slow_module" not in sys.modules and not importing.done():
            os.sched_yield()
        assert exit_code_of_child(lambda: imported("slow_module").value) == 0
    del sys.modules["slow_module"]


@pytest.mark.usefixtures("python_handles_ctrl_c")
def test_ctrl_c_stops_the_std_of_a_large_area_under_vecchia_after_a_few_places(rng, monkeypatch):
    label = np.arange(1200).repeat(4)
    members = rng.uniform(0, 30, (1200, 2))[label] + rng.normal(0, 0.2, (4800, 2))
    gp = SummaryGP(solver="vecchia", n_threads=1, **HELD | {"length_scale": 2})
    gp.fit(Areas.from_points(members, label), rng.normal(size=1200))
    whole, sizes, cross = Areas.from_points(members, 0 * label), [], Covariance.cross
    gp.predict(whole)

    def interrupted(self, targets, places):
        sizes.append((len(targets) * len(places), thread_count()))
        found = cross(self, targets, places)
        signal.raise_signal(signal.SIGINT)
        return found

    monkeypatch.setattr(Covariance, "cross", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gp.predict_latent(whole, return_std=True)
    ((n_pairs, n_threads),) = sizes
    assert n_pairs <= 1024**2
    assert n_threads == 1


@every_setup
@pytest.mark.usefixtures("python_handles_ctrl_c")
def test_ctrl_c_stops_a_fit_at_once_and_leaves_the_earlier_fit(setup, monkeypatch):
    gp = setup.fit(make_table("poisson"), family="poisson", n_threads=1)
    expected, theta = answers(gp), gp.theta_.copy()
    with threadpool_limits(2, "blas"):
        before = blas_counts()
        for call in (1, 4):
            with monkeypatch.context() as patch:
                calls = ctrl_c_at(patch, Problem, "objective", call)
                with pytest.raises(KeyboardInterrupt):
                    gp.fit(**make_table("poisson", seed=1))
            assert len(calls) == call
            assert blas_counts() == before
    assert_array_equal(gp.theta_, theta)
    assert_array_equal(answers(gp), expected)


@every_setup
@pytest.mark.usefixtures("python_handles_ctrl_c")
def test_ctrl_c_stops_a_prediction_within_a_block_and_leaves_the_model(setup, monkeypatch):
    gp = setup.fit(make_table(), n_threads=1, **HELD)
    expected = answers(gp)
    calls = ctrl_c_at(monkeypatch, Predictor, "latent", 2)
    with pytest.raises(KeyboardInterrupt):
        gp.predict(np.broadcast_to(QUERIES[0], (10_000_000, 2)), return_std=True)
    assert len(calls) == 2
    assert_array_equal(answers(gp), expected)


def test_the_other_threads_stop_when_the_caller_is_interrupted():
    caller, running, done = threading.get_ident(), threading.Event(), []

    def work(begin, end):
        if threading.get_ident() == caller:
            running.wait(PATIENCE)
            raise KeyboardInterrupt
        running.set()
        threading.Event().wait(0.01)  # as a kernel does, lets go of the GIL
        done.append(begin)

    with limit_threads(3), pytest.raises(KeyboardInterrupt):
        run_blocks(work, 2000, 1)
    assert 0 < len(done) < 1000


def test_the_first_bad_query_row_is_named_whichever_thread_meets_one():
    gp, X = SummaryGP(n_threads=4, **HELD).fit(**make_table()), np.tile(MANY, (50, 1))
    for first in range(5000, 100_000, 5000):
        bad = X.copy()
        bad[first:] = np.nan
        with pytest.raises(ValueError, match=rf"in row {first}\."):
            gp.predict(bad, return_std=True)


def floating_point_mode():
    """Shows whether subnormal numbers are flushed or read as zero, and the rounding direction."""
    tiny, one, nudge = sys.float_info.min, float(len("1")), sys.float_info.epsilon
    sums = [sign * one + sign * share * nudge for sign in (1, -1) for share in (0.25, 0.75)]
    return tiny / 4 * one * 4 == tiny, sums, np.geterr()


@every_setup
def test_calls_leave_the_floating_point_mode_and_the_blas_threads(setup, instruction_set):
    mode = floating_point_mode()
    assert mode[0], "importing sqlgp must not flush subnormal numbers"
    with threadpool_limits(2, "blas"):
        before = blas_counts()
        gp = setup.fit(make_table(), kernel="gaussian", n_threads=1, **{**HELD, "nugget": None})
        answers(gp)
        summarize(MANY, MANY[:, 0], cell_size=50)
        with pytest.raises(ValueError, match="row 0"):
            gp.sample([[np.nan, 0]])
        assert blas_counts() == before
    assert floating_point_mode() == mode


@pytest.mark.parametrize(("callers", "n_threads"), [(2, 1), (1, 2), (2, 2)])
def test_blas_is_held_to_n_threads_and_never_raised(monkeypatch, callers, n_threads):
    if not blas_libraries():
        pytest.skip("this BLAS has no control of its threads")
    seen = set()
    watch(monkeypatch, Problem, "objective", lambda: seen.update(blas_counts()))
    watch(monkeypatch, Covariance, "cross", lambda: seen.update(blas_counts()))
    with threadpool_limits(callers, "blas"):
        SummaryGP(n_threads=n_threads).fit(**make_table()).sample(QUERIES)
    assert max(seen) == min(callers, n_threads)


def test_overlapping_limits_on_blas_are_undone_in_any_order():
    with threadpool_limits(3, "blas"):
        before = blas_counts()
        for order in itertools.permutations(range(2)):
            limits = [blas_threads(1), blas_threads(2)]
            for limit in limits:
                limit.__enter__()
            for i in order:
                limits[i].__exit__(None, None, None)
            assert blas_counts() == before


def in_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def test_a_fit_that_starts_under_another_threads_limit_does_not_keep_it():
    before = blas_counts()
    with ThreadPoolExecutor(1) as fitter:
        hold = blas_threads(2)
        with threadpool_limits(1, "blas"):
            fitter.submit(hold.__enter__).result()
        with blas_threads(1):
            assert set(blas_counts()) <= {1}
        fitter.submit(hold.__exit__, None, None, None).result()
    assert blas_counts() == before


def test_a_fit_leaves_other_threads_free_to_limit_blas():
    def limited():
        with threadpool_limits(1, "blas"):
            return set(blas_counts())

    SummaryGP(n_threads=1).fit(**make_table())
    assert in_thread(limited) <= {1}


class SharedBlas:
    num_threads, filepath = 8, "blas"

    def set_num_threads(self, count):
        self.num_threads = count


class BlasOfEachThread(threading.local, SharedBlas):
    """As MKL, or OpenBLAS under OpenMP."""


@pytest.fixture(params=[SharedBlas, BlasOfEachThread])
def library(request, monkeypatch):
    library = request.param()
    monkeypatch.setattr(blas, "blas_libraries", lambda: [library])
    monkeypatch.setattr(blas, "_holds", blas._Holds())
    return library


@pytest.mark.parametrize("limits", [(1, 1), (1, 3), (3, 1)])
@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_fits_keep_their_limits_and_leave_none(library, limits, first_out):
    def counts():
        return [pool.submit(lambda: library.num_threads).result() for pool in pools]

    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        pools, holds = (one, other), list(map(blas_threads, limits))
        for pool, hold in zip(pools, holds, strict=True):
            pool.submit(hold.__enter__).result()
        assert (np.array(counts()) <= limits).all()
        pools[first_out].submit(holds[first_out].__exit__, None, None, None).result()
        assert counts()[1 - first_out] == limits[1 - first_out]
        pools[1 - first_out].submit(holds[1 - first_out].__exit__, None, None, None).result()
        assert counts() == [8, 8]


def test_a_count_that_other_code_sets_during_a_fit_stands(library):
    with blas_threads(2):
        library.set_num_threads(5)
    assert library.num_threads == 5


def test_when_no_thread_can_start_a_prediction_finishes_and_keeps_nothing(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    gp = SummaryGP(n_threads=2, **HELD).fit(**make_table())
    expected = gp.predict(MANY, return_std=True)
    threads._new_pool()
    monkeypatch.setattr(threading.Thread, "start", refuse)
    for _ in range(3):
        X = MANY.copy()
        found = gp.predict(X, return_std=True)
        assert_array_equal(found, expected)
        references = [weakref.ref(array) for array in (X, *found)]
        del X, found
        assert not any(reference() is not None for reference in references)
    assert threads._pool._work_queue.empty()


ON_BASELINE = """
import numpy as np, sqlgp
data = np.load("given.npz")
table = {name: data[name] for name in ("X", "y", "count", "variance")}
np.save("predicted.npy", [
    sqlgp.SummaryGP(method=method, solver=solver, n_neighbors=8)
    .fit(**table, cell_size=100 if cells else None).predict(data["queries"], return_std=True)
    for method, solver, cells in %r
])
sqlgp.show_config()
"""


def test_the_baseline_instruction_set_imports_and_predicts_the_same(tmp_path):
    np.savez(tmp_path / "given.npz", **make_table(), queries=QUERIES)
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    child = subprocess.run(
        [sys.executable, "-c", ON_BASELINE % list(map(tuple, SETUPS))],
        env={**os.environ, "SQLGP_SIMD": "baseline", "PYTHONPATH": path},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert "instruction set: baseline" in child.stdout, child.stderr
    expected = [mean_and_std(setup.fit(make_table())) for setup in SETUPS]
    assert_allclose(np.load(tmp_path / "predicted.npy"), expected, atol=1e-6)


def test_an_interrupt_stops_the_inner_blocks_of_other_threads():
    caller, started, done = threading.get_ident(), threading.Event(), []

    def inner(begin, end):
        started.set()
        done.append(begin)
        time.sleep(0.005)

    def outer(begin, end):
        if threading.get_ident() != caller:
            return run_blocks(inner, 10_000, 1)
        started.wait()
        raise KeyboardInterrupt

    with limit_threads(2), pytest.raises(KeyboardInterrupt):
        run_blocks(outer, 2, 1)
    assert len(done) < 10_000


def test_allowing_underflow_leaves_the_error_state_of_other_threads_alone():
    def work():
        with allow_underflow():
            return np.exp(-1e4)

    with np.errstate(divide="ignore"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() == 0
        assert np.log(np.zeros(1)) == -np.inf  # a warning would be an error


@pytest.mark.parametrize("mode", ["raise", "ignore", "call"])
def test_every_thread_works_under_the_callers_error_state(mode):
    both = threading.Barrier(2, timeout=60)

    def work(begin, end):
        both.wait()
        return np.geterr(), np.geterrcall()

    with limit_threads(2):
        with np.errstate(over=mode, call=print):
            assert run_blocks(work, 2, 1) == [(np.geterr(), print)] * 2
        assert run_blocks(work, 2, 1) == [(np.geterr(), None)] * 2
