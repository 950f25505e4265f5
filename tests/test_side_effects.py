import io
import os
import shutil
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numba
import numpy as np
import pytest
import scanpy as sc
from simulated import align_quietly, pair, plan, snapshot
from threadpoolctl import threadpool_info, threadpool_limits

import sgw
from sgw._method.matching import recovery
from sgw._runtime import progress
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.caching import cached_property
from sgw._runtime.kernels import thread_map

ALIGN_AND_SAVE = """
import sys, numpy as np, simulated, sgw
plans = [simulated.plan(*simulated.align_quietly(*simulated.pair(), shared_features=shared, copy=True))
         for shared in (True, False)]
np.save(sys.argv[1], plans)
print(sgw.__file__)
"""


def run(code, *arguments, path=(), **environment):
    environment["PYTHONPATH"] = os.pathsep.join(map(str, [*path, Path(__file__).parent]))
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(
        command, env=os.environ | environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def test_another_process_with_other_threads_and_no_writable_cache_gives_the_same_result(
    expected_plan, tmp_path
):
    installed = shutil.copytree(
        Path(sgw.__file__).parent, tmp_path / "sgw", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in {module.parent for module in installed.rglob("*.py")}:
        (folder / "__pycache__").touch()  # a file in the folder's place stops even root from writing there
    # The dependencies need a cache of their own, so it is taken away only once they are loaded.
    no_cache = "import scanpy, os; os.environ['XDG_CACHE_HOME'] = os.environ['HOME'] = os.devnull\n"
    used = run(
        no_cache + ALIGN_AND_SAVE,
        tmp_path / "plans.npy",
        path=[tmp_path],
        NUMBA_NUM_THREADS="3",
        PYTHONHASHSEED="7",
    )
    assert used.startswith(str(installed))
    by_geometry = plan(*align_quietly(*pair(), shared_features=False, copy=True))
    np.testing.assert_array_equal(np.load(tmp_path / "plans.npy"), [expected_plan, by_geometry])


def test_the_solver_imports_no_single_cell_or_plotting_library():
    loaded = set(run("import sys, sgw; sgw.ot.supervised_ot([[1.0]]); print(*sys.modules)").split())
    assert loaded & {"numba", "anndata", "scanpy", "matplotlib"} == {"numba"}


def global_state():
    return (
        repr(np.random.get_state()),  # noqa: NPY002
        list(warnings.filters),
        (sc.settings.verbosity, sc.settings.n_jobs, sc.settings.autoshow),
        dict(matplotlib.rcParams),
        {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
        numba.config.NUMBA_NUM_THREADS,
        np.geterr(),
        threading.active_count(),
    )


@pytest.mark.parametrize("downsample", ["geosketch", "mapper"])
def test_global_state_is_left_as_found(downsample):
    first, second = pair()
    before = global_state()
    sgw.tl.align(first, second, downsample=downsample)
    sgw.tl.transfer(first, second, obs="kind")
    sgw.tl.integrate(first, second)
    assert global_state() == before


def test_calls_that_overlap_hold_blas_until_the_last_ends():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert set(threads()) == {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_an_interrupt_in_the_last_stage_leaves_the_objects_unchanged(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    objects = pair()
    before = list(map(snapshot, objects)), global_state()
    monkeypatch.setattr(recovery, "supervised_ot", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sgw.tl.align(*objects)
    assert (list(map(snapshot, objects)), global_state()) == before


@pytest.mark.parametrize(("verbosity", "n_lines"), [("warning", 1), ("error", 0)])
def test_a_log_gets_a_line_of_progress_unless_scanpy_is_silent(monkeypatch, capsys, verbosity, n_lines):
    monkeypatch.setattr(progress, "SECONDS_BEFORE_SHOWING", 0)
    monkeypatch.setattr(progress, "LOG_SPACING", 10_000)
    before, sc.settings.verbosity = sc.settings.verbosity, verbosity
    try:
        align_quietly(*pair(), shared_features=False)
    finally:
        sc.settings.verbosity = before
    lines = capsys.readouterr().err.splitlines()
    assert [line.startswith("sgw, ") for line in lines] == [True] * n_lines


def test_a_terminal_gets_one_bar_that_names_the_outer_stage(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def wait_for(text):
        while text not in screen.getvalue():
            assert time.monotonic() < deadline
            time.sleep(0.005)

    screen, deadline = Terminal(), time.monotonic() + 60
    for name, value in (("SECONDS_BEFORE_SHOWING", 0), ("SECONDS_PER_REFRESH", 0.005)):
        monkeypatch.setattr(progress, name, value)
    monkeypatch.setattr(sys, "stderr", screen)
    with progress.reporting("First"):
        wait_for("First")
        for step in progress.progress(range(2), "Second"):
            with progress.reporting("Inner"):
                wait_for("|" + "#" * 10 * step + " " * (20 - 10 * step) + "|")
        wait_for("Second")
    assert "Inner" not in screen.getvalue()
    assert "\n" not in screen.getvalue()


def test_threads_compute_the_cached_properties_of_different_objects_at_once():
    both_inside = threading.Barrier(2, timeout=30)

    class Batch:
        @cached_property
        def turn(self):
            return both_inside.wait()

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda batch: batch.turn, [Batch(), Batch()])) == [0, 1]


@pytest.mark.parametrize(("n_jobs", "expected"), [(3, 3), (-1, 8), (-2, 7), (1, 8)])
def test_scanpys_number_of_jobs_is_followed_unless_it_is_the_default(monkeypatch, n_jobs, expected):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 8)
    monkeypatch.setattr(sc.settings, "_n_jobs", n_jobs)  # the property cannot be patched
    meeting = threading.Barrier(expected, timeout=30)
    threads = thread_map(lambda _: (meeting.wait(), threading.get_ident())[1], range(2 * expected))
    assert len(set(threads)) == expected
