"""Hold BLAS to one thread: our own threads use the cores, and results stay the same for any number."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

# The limit is the whole process's, so of calls that overlap the first sets it and the last lifts it.
_lock, _limit, _n_holders = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS while any thread is inside."""
    global _n_holders
    with _lock:
        if not _n_holders:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _n_holders += 1
    try:
        yield
    finally:
        with _lock:
            _n_holders -= 1
            if not _n_holders:
                _limit.close()
