"""How hot loops are compiled and spread over cores."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import numpy as np

from sgw._runtime.log import scanpy_settings
from sgw._runtime.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()  # `is_one_of_many` marks the threads of a pool that has work for every core


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk where any folder is writable.

    Array expressions, and making arrays, take several times as long to compile as plain loops do.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # a read-only install and no writable cache folder
        return numba.njit(function, **options)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile into each kernel that calls it, which saves passing arrays in an inner loop."""
    return numba.njit(function, inline="always")


def n_threads() -> int:
    """Return the number of threads to use: scanpy's `n_jobs`, or else `NUMBA_NUM_THREADS`, or every core.

    `n_jobs` is 1 until it is set, so 1 is treated as unset.
    """
    if getattr(_thread, "is_one_of_many", False):  # the cores are busy, so nested threads would only wait
        return 1
    n_cores = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    n_jobs = getattr(scanpy_settings(), "n_jobs", None)
    if n_jobs in (None, 0, 1):
        return n_cores
    return int(n_jobs) if n_jobs > 0 else max(n_cores + 1 + int(n_jobs), 1)  # -1 is every core


def generators(rng: np.random.Generator, n_generators: int) -> list[np.random.Generator]:
    """Return a generator for each job, so that the order in which they run cannot matter."""
    return list(map(np.random.default_rng, rng.integers(2**32, size=n_generators)))


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], stage: str | None = None
) -> list[Result]:
    """Map over threads, in order, as a `stage` of the progress report if one is named.

    Plain threads, unlike numba's own pool, are safe inside Dask workers and after a fork. Keep each
    item short: Ctrl-C waits for the running ones.
    """
    items = list(items)

    def gathered(results: Iterable[Result]) -> list[Result]:
        return list(results if stage is None else progress(results, stage, len(items)))

    if len(items) < 2 or n_threads() == 1:
        return gathered(map(function, items))
    are_many = len(items) > 2 * n_threads()
    pool = ThreadPoolExecutor(n_threads(), initializer=lambda: setattr(_thread, "is_one_of_many", are_many))
    try:
        return gathered(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
