"""Run a per-cell stage chunk by chunk: on a Dask cluster if a client is active, else on threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, TypeVar
from uuid import uuid4

from sgw._runtime.cluster import active_client, is_dask_task
from sgw._runtime.kernels import n_threads
from sgw._runtime.progress import progress
from sgw._runtime.warnings import ignoring

Item = TypeVar("Item")
Result = TypeVar("Result")

CHUNKS_PER_THREAD = 2  # loaded and submitted at a time, which bounds the memory


def spans(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def thinned(items: Any, most: int = 500) -> Any:
    """Take at most `most` items, evenly spaced."""
    return items[:: max(len(items) - 1, 0) // most + 1]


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
        tasks = [dask.delayed(function, pure=False)(load(item), *extra) for item in items]
        yield from dask.compute(*tasks, scheduler=dask.get if is_dask_task() else None)
    elif client := active_client():
        submit = _submitter(client, function, extra)
        futures = _started_ahead((submit(load(item)) for item in items), partial(_n_queued, client))
        yield from progress((future.result() for future in futures), total=len(items))
    elif len(items) < 2 or n_threads() == 1:
        yield from (function(load(item), *extra) for item in progress(items))
    else:
        pool = ThreadPoolExecutor(n_threads())
        try:
            started = (pool.submit(function, load(item), *extra) for item in items)
            futures = _started_ahead(started, lambda: CHUNKS_PER_THREAD * n_threads())
            yield from progress((future.result() for future in futures), total=len(items))
        finally:
            pool.shutdown(cancel_futures=True)


def attempt_each(
    function: Callable[[Any, Any], Result], items: Iterable[Item], load: Callable[[Item], Any], shared: Any
) -> Iterator[Result | Exception]:
    """Yield `function(load(item), shared)` in order, or its error, so that one item cannot cost another.

    An item is drawn only when its turn is near: here, or on a cluster if a client is active.
    """
    client = active_client()
    submit = client and _submitter(client, function, [shared])

    def start(item: Item) -> Callable[[], Result | Exception]:
        loaded = attempt(load, item)
        if isinstance(loaded, Exception):
            return lambda: loaded
        get_result = submit(loaded).result if submit else partial(function, loaded, shared)
        return partial(attempt, get_result)

    n_running: Callable[[], int] = partial(_n_queued, client) if client else lambda: 1
    return (finish() for finish in _started_ahead(map(start, items), n_running))


def attempt(function: Callable[..., Result], *arguments: Any) -> Result | Exception:
    """Return the result of a call, or its error."""
    try:
        return function(*arguments)
    except Exception as error:
        return error


class _Parcel:
    """Data within a task. A plain class, which Dask does not take apart."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _submitter(client: Any, function: Callable[..., Any], shared: list[Any]) -> Callable[[Any], Any]:
    """Return a callable that submits `function(chunk, *shared)` to a cluster.

    Data go within tasks, which the scheduler can run again. Scattered data would die with their worker, and
    cannot be sent to a cluster that has scaled to zero.
    """

    def submit(task: Callable[..., Any], content: Any, *others: Any) -> Any:
        name = f"{getattr(task, 'func', task).__name__}-{uuid4().hex}"
        with ignoring(UserWarning, "Sending large graph"):
            return client.submit(_call_with_content, task, _Parcel(content), *others, key=name)

    extra = [submit(_shared, content) for content in shared]
    return lambda chunk: submit(function, chunk, *extra)


def _call_with_content(task: Callable[..., Any], parcel: _Parcel, *others: Any) -> Any:
    return task(parcel.content, *others)


def _shared(content: Any) -> Any:
    """Return the content. As a task, this puts it on the cluster once for all chunks."""
    return content


def _n_queued(client: Any) -> int:
    """Return how many chunks to keep submitted. It asks anew each time, as a cluster may grow."""
    return CHUNKS_PER_THREAD * max(sum(client.nthreads().values()), 1)


def _started_ahead(started: Iterator[Any], n_running: Callable[[], int]) -> Iterator[Any]:
    """Yield jobs in order, keeping `n_running()` of them started. Drawing one from `started` starts it."""
    running: deque[Any] = deque()
    while True:
        running.extend(islice(started, max(n_running() - len(running), 0)))
        if not running:
            return
        yield running.popleft()
