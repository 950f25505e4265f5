"""Run a per-cell stage chunk by chunk: on a Dask cluster if a client is active, else on threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

from sgw._runtime.cluster import active_client, is_dask_task
from sgw._runtime.kernels import n_threads
from sgw._runtime.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

CHUNKS_A_THREAD = 2


def spans(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def map_chunks(
    function: Callable[..., Result],
    items: Sequence[Item],
    load: Callable[[Item], Any] = lambda item: item,
    *,
    shared: Any = None,
    is_lazy: bool = False,
) -> Iterator[Result]:
    """Yield `function(load(item))` in order, holding only a few chunks at a time.

    `load` runs in the calling thread, since files may not be shared. If `is_lazy`, it returns Dask objects.
    Anything `shared` is a second argument, sent to each worker once.
    """
    extra = [] if shared is None else [shared]
    if is_lazy:
        import dask

        # In one graph, so that what every chunk depends on, such as the genes' means, is computed once.
        tasks = [dask.delayed(function, pure=False)(load(item)) for item in items]
        yield from dask.compute(*tasks, scheduler=dask.get if is_dask_task() else None)
    elif client := active_client():
        yield from progress(on_cluster(client, function, map(load, items), extra), total=len(items))
    elif len(items) < 2 or n_threads() == 1:
        yield from (function(load(item), *extra) for item in progress(items))
    else:
        pool = ThreadPoolExecutor(n_threads())
        try:
            futures = (pool.submit(function, load(item), *extra) for item in items)
            yield from progress(_in_order(futures, CHUNKS_A_THREAD * n_threads()), total=len(items))
        finally:
            pool.shutdown(cancel_futures=True)


def on_cluster(
    client: Any, function: Callable[..., Result], chunks: Iterable[Any], shared: list[Any]
) -> Iterator[Result]:
    """Yield `function(chunk, *shared)` in order, drawing a chunk only when a worker can soon take it."""
    # Scattered, since data in the task graph would all pass through the scheduler's queue.
    extra = client.scatter(shared, hash=False) if shared else []
    futures = (
        client.submit(function, *client.scatter([chunk], hash=False), *extra, pure=False) for chunk in chunks
    )
    return _in_order(futures, CHUNKS_A_THREAD * max(sum(client.nthreads().values()), 1))


def _in_order(futures: Iterator[Any], n_running: int) -> Iterator[Any]:
    running = deque(islice(futures, n_running))
    while running:
        result = running.popleft().result()
        running.extend(islice(futures, 1))
        yield result
