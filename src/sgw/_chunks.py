"""Run a per-cell stage chunk by chunk: on a Dask cluster if a client is active, else on threads."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from sgw._kernels import n_threads, thread_map
from sgw._progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

CHUNKS_A_THREAD = 2


def spans(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _is_dask_task() -> bool:
    distributed = sys.modules.get("distributed")
    if distributed is not None:
        with suppress(ValueError):
            return distributed.get_worker() is not None
    return False


def active_client() -> Any:
    """Return the current `dask.distributed` client, or None.

    A task gets none: if it waited for tasks of its own, a cluster with every thread so taken would hang.
    """
    distributed = sys.modules.get("distributed")
    if distributed is not None and not _is_dask_task():
        with suppress(ValueError):
            return distributed.default_client()
    return None


def map_chunks(
    function: Callable[[Any], Result],
    items: Sequence[Item],
    description: str,
    load: Callable[[Item], Any] = lambda item: item,
    *,
    is_lazy: bool = False,
) -> Iterator[Result]:
    """Yield `function(load(item))` in order, holding only a few chunks at a time.

    `load` runs in the calling thread, since files may not be shared. If `is_lazy`, it returns Dask objects.
    """
    if is_lazy:
        import dask

        # In one graph, so that what every chunk depends on, such as the genes' means, is computed once.
        tasks = [dask.delayed(function, pure=False)(load(item)) for item in items]
        yield from dask.compute(*tasks, scheduler=dask.get if _is_dask_task() else None)
        return
    client = active_client()
    width = max(sum(client.nthreads().values()), 1) if client else n_threads()
    for wave in progress(spans(len(items), CHUNKS_A_THREAD * width), description):
        chunks = [load(item) for item in items[wave]]
        if client:  # scattered, since data in the task graph would all pass through the scheduler's queue
            yield from client.gather(client.map(function, client.scatter(chunks, hash=False), pure=False))
        else:
            yield from thread_map(function, chunks)
