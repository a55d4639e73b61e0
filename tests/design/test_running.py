import math
import multiprocessing
import signal
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial

import pytest
import torch

import gpytorch_brownian as gb
from gpytorch_brownian.design.running import Runner
from tests.design import simulators
from tests.design.simulators import wave
from tests.support import tensor, uniform

SQUARE = tensor([[0.0, 0.0], [1.0, 1.0]])
LONG = 120  # Seconds after which a wait counts as a hang.


@pytest.fixture
def threads():
    with ThreadPoolExecutor(4) as pool:
        yield pool


@pytest.fixture
def interrupt(monkeypatch):
    """A function that presses Ctrl-C, once so many more runs have been handed over."""
    submitted, start = threading.Semaphore(0), Runner._start
    monkeypatch.setattr(Runner, "_start", lambda *args: (start(*args), submitted.release()))

    def press(runs):
        assert all(submitted.acquire(timeout=LONG) for _ in range(runs))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield press
    signal.signal(signal.SIGINT, before)


def test_the_workers_are_kept_busy_and_none_waits_for_a_slow_run(threads):
    calls, lock, full, rest_done = [], threading.Lock(), threading.Barrier(3), threading.Event()

    def simulator(X):
        with lock:
            calls.append(X)
            number = len(calls)
        if number <= 3:
            full.wait(LONG)
        if number == 1:
            assert rest_done.wait(LONG)
        if number == 9:
            rest_done.set()
        return wave(X)

    design = gb.sequential_design(simulator, SQUARE, 9, executor=threads, workers=3)
    assert len(calls) == 9 and design.stop_reason == "budget" and not len(design.pending)
    assert torch.equal(design.Y, wave(design.X)) and torch.equal(design.model.train_X, design.X)


def test_points_in_flight_count_and_are_as_many_as_the_workers(threads):
    design, together, most = gb.SequentialDesign(SQUARE), threading.Barrier(3), []
    design.tell(uniform(8, 2), wave(uniform(8, 2)))

    def simulator(X):
        together.wait(LONG)
        most.append(len(design.pending))
        return wave(X)

    design.run(simulator, 14, executor=threads, workers=3)
    assert max(most) == 3 and torch.pdist(design.X[8:]).min() > 0.05


def test_one_worker_gives_the_design_that_no_executor_gives(threads):
    bounds, options = SQUARE.float(), {"batch_size": 2, "interval_width": 1e-9}
    there = gb.sequential_design(wave, bounds, 9, executor=threads, **options)
    here = gb.sequential_design(wave, bounds, 9, **options)
    assert torch.equal(there.X, here.X) and torch.equal(there.Y, here.Y)


def test_the_interval_rule_stops_new_runs_and_keeps_those_under_way(threads):
    calls = []

    def simulator(X):
        calls.append(X)
        return wave(X)

    design = gb.sequential_design(
        simulator, SQUARE, 40, executor=threads, workers=3, interval_width=100
    )
    assert design.stop_reason == "interval" and len(design.X) == len(calls) < 20


def test_a_run_that_ends_during_a_fit_is_in_the_checkpoint_before_the_fit_ends(tmp_path):
    futures, path, seen = [], tmp_path / "design.zip", []

    class FirstIsSlow(Executor):
        def submit(self, fn, *args):
            futures.append((future := Future(), fn(*args)))
            if len(futures) > 1:
                future.set_result(futures[-1][1])
            return future

    def model(X, Y):
        future, value = futures[0]
        if not future.done():
            finishing = threading.Thread(target=future.set_result, args=[value])
            finishing.start()
            finishing.join(LONG)
            seen.extend([len(X), len(gb.load(path, model=model).X)])
        return gb.KrigingGP(X, Y)

    design = gb.sequential_design(
        wave, SQUARE, 9, executor=FirstIsSlow(), workers=2, checkpoint=path, model=model
    )
    assert seen == [6, 7] and len(futures) == len(design.X) == 9 and not len(design.pending)


@pytest.mark.parametrize("source", ["simulator", "interrupt"])
def test_stopping_waits_for_the_runs_under_way(source, threads, caplog, interrupt):
    started, stopping = threading.Barrier(3), threading.Event()
    caplog.handler.addFilter(lambda record: stopping.set() or True)

    def simulator(X):
        if started.wait(LONG) == 0:
            if source == "simulator":
                raise OSError("licence")
            interrupt(3)
        assert stopping.wait(LONG)
        return wave(X)

    design = gb.SequentialDesign(SQUARE)
    with pytest.raises(OSError if source == "simulator" else KeyboardInterrupt):
        design.run(simulator, 9, executor=threads, workers=3)
    expected = (2, 1, "error") if source == "simulator" else (3, 0, "interrupt")
    assert (len(design.X), len(design.pending), design.stop_reason) == expected


def test_a_second_interrupt_leaves_the_runs_pending(threads, caplog, tmp_path, interrupt):
    stopping, left, path = threading.Event(), threading.Event(), tmp_path / "design.zip"
    caplog.handler.addFilter(lambda record: stopping.set() or True)

    def simulator(X):
        for runs, event in ((1, stopping), (0, left)):
            interrupt(runs)
            assert event.wait(LONG)
        return wave(X)

    with pytest.warns(UserWarning, match="Interrupted"):
        design = gb.sequential_design(simulator, SQUARE, 9, executor=threads, checkpoint=path)
    left.set()
    threads.shutdown()
    for found in (design, gb.load(path)):
        assert (len(found.X), len(found.pending), found.stop_reason) == (0, 1, "interrupt")


def test_a_process_pool_skips_errors_and_a_killed_worker_costs_no_run(tmp_path):
    options = {"workers": 2, "on_failure": "skip", "checkpoint": tmp_path / "design.zip"}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        first = gb.sequential_design(simulators.diverges, SQUARE, 7, executor=pool, **options)
        assert torch.equal(first.Y, wave(first.X)) and first.X[:, 0].max() <= 0.75
        assert len(first.X) == 7 and first.failed[:, 0].min() > 0.75
        first.pending = tensor([[0.9, 0.5]])
        gb.save(first, options["checkpoint"])
        with pytest.raises(BrokenProcessPool) as caught:
            gb.sequential_design(simulators.crashes, SQUARE, 10, executor=pool, **options)
    broken = caught.value.design
    assert torch.equal(broken.X[:7], first.X) and [0.9, 0.5] in broken.pending.tolist()
    with ThreadPoolExecutor(2) as pool:
        last = gb.sequential_design(wave, SQUARE, 10, executor=pool, **options)
    assert torch.equal(last.X[: len(broken.X)], broken.X) and [0.9, 0.5] in last.X.tolist()


def test_dask_repeats_replicates_and_outlives_killed_workers(tmp_path):
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        # On a busy machine, a worker that is slow to restart would be retired.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            local_directory=tmp_path,
            scheduler_kwargs={"allowed_failures": 1, "dashboard_address": "127.0.0.1:0"},
            **local,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        run = partial(gb.sequential_design, bounds=SQUARE, executor=client.get_executor())
        twice = SQUARE.repeat_interleave(2, 0)
        design = run(
            simulators.noisy, budget=4, workers=4, initial_X=twice, model=gb.StochasticKrigingGP
        )
        assert len(design.Y.unique()) == 4

        design = run(partial(simulators.crashes_once, tmp_path / "died"), budget=6, workers=2)
        assert (tmp_path / "died").exists() and not len(design.failed)
        assert len(design.X) == 6 and torch.equal(design.Y, wave(design.X))

        X = [[0.9, 0.5], [0.1, 0.2], [0.3, 0.8]]
        design = run(simulators.crashes, budget=2, initial_X=X, on_failure="skip")
        assert design.failed.tolist() == X[:1] and design.X.tolist() == X[1:]


@pytest.mark.parametrize("failure", [lambda X: [math.nan] * len(X), lambda X: 1 / 0])
@pytest.mark.parametrize("options", [{}, {"workers": 4}, {"batch_size": 3}])
def test_a_simulator_that_always_fails_ends_soon(failure, options, threads):
    options = options | {"executor": threads} if "workers" in options else options
    with pytest.raises(RuntimeError, match="in a row.*(NaN|ZeroDivision)") as caught:
        gb.sequential_design(failure, SQUARE, 1000, on_failure="skip", **options)
    assert 12 <= len(caught.value.design.failed) <= 20 and caught.value.__cause__


def test_failures_that_finish_first_are_not_a_streak():
    everyone, calls = threading.Event(), []

    def simulator(X):
        calls.append(X)
        if X[0, 0] > 0.5:
            return math.nan
        if sum(x[0, 0] <= 0.5 for x in calls) == 16:
            everyone.set()
        assert everyone.wait(LONG)
        return wave(X)

    with ThreadPoolExecutor(16) as pool:
        design = gb.sequential_design(
            simulator, SQUARE, 16, executor=pool, workers=16, on_failure="skip"
        )
    assert len(design.X) == 16 and len(design.failed) > 12


def test_only_the_culprit_of_a_batch_fails(caplog):
    X = [[0.1, 0.1], [0.9, 0.5], [0.5, 0.9], [0.3, 0.4]]
    design = gb.sequential_design(
        simulators.diverges, SQUARE, 3, initial_X=X, batch_size=3, on_failure="skip"
    )
    assert design.failed.tolist() == [X.pop(1)] and design.X.tolist() == X
    assert "diverged" in caplog.text


def test_a_result_of_the_wrong_shape_is_never_skipped(threads):
    with pytest.raises(ValueError, match="a row for each"):
        gb.sequential_design(lambda X: X.T, SQUARE, 9, executor=threads, on_failure="skip")


@pytest.mark.parametrize(
    "options", [{"workers": 2}, {"workers": 0}, {"on_failure": "ignore"}, {"executor": 4}]
)
def test_bad_options_cost_no_run(options):
    with pytest.raises((ValueError, TypeError), match=min(options)):
        gb.sequential_design(lambda X: pytest.fail("ran"), SQUARE, 9, **options)
