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


def active_client() -> Any:
    """Return the current `dask.distributed` client, or None."""
    distributed = sys.modules.get("distributed")
    if distributed is not None:
        with suppress(ValueError):
            return distributed.default_client()
    return None


def map_chunks(
    function: Callable[[Any], Result],
    items: Sequence[Item],
    description: str,
    load: Callable[[Item], Any] = lambda item: item,
) -> Iterator[Result]:
    """Yield `function(load(item))` in order, holding only a few chunks at a time.

    `load` runs in the calling thread, since files may not be shared. It may return Dask objects.
    """
    client = active_client()
    width = max(sum(client.nthreads().values()), 1) if client else n_threads()
    for wave in progress(spans(len(items), CHUNKS_A_THREAD * width), description):
        chunks = [load(item) for item in items[wave]]
        if any(hasattr(part, "dask") for chunk in chunks for part in _parts(chunk)):
            import dask

            yield from dask.compute(*(dask.delayed(function, pure=False)(chunk) for chunk in chunks))
        elif client:  # scattered, since data in the task graph would all pass through the scheduler's queue
            yield from client.gather(client.map(function, client.scatter(chunks, hash=False), pure=False))
        else:
            yield from thread_map(function, chunks)


def _parts(chunk: Any) -> tuple[Any, ...]:
    return chunk if isinstance(chunk, tuple) else (chunk,)
