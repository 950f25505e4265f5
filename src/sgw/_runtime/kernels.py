"""How hot loops are compiled and spread over cores."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk where any folder is writable."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # a read-only install and no writable cache folder
        return numba.njit(function, nogil=True, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile into each kernel that calls it, which saves passing arrays in an inner loop."""
    return numba.njit(function, inline="always")


def n_threads() -> int:
    """Return the number of threads to use: every core, unless `NUMBA_NUM_THREADS` says fewer."""
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over threads, in order.

    Plain threads, unlike numba's own pool, are safe inside Dask workers and after a fork. Keep each
    item short: Ctrl-C waits for the running ones.
    """
    items = list(items)
    if len(items) < 2 or n_threads() == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(n_threads())
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
