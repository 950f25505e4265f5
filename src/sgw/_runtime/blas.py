"""Hold BLAS to one thread: our own threads use the cores, and results stay the same for any number."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# The limit is process-wide, so among overlapping calls the first sets it and the last lifts it.
_lock = threading.Lock()
_limit = ExitStack()
_n_holders = 0


@cache
def _libraries() -> ThreadpoolController:
    """Look for NumPy's and SciPy's BLAS only once: that takes longer than a small batch's graph."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS while any thread is inside."""
    global _n_holders
    with _lock:
        if not _n_holders:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _n_holders += 1
    try:
        yield
    finally:
        with _lock:
            _n_holders -= 1
            if not _n_holders:
                _limit.close()
