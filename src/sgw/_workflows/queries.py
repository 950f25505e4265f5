"""Map many queries onto a reference: all in one call, or as they come."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from itertools import count, islice
from typing import Any

from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.objects import copied
from sgw._input.sides import Side, is_many, named, samples_of
from sgw._runtime.chunks import attempt
from sgw._runtime.progress import progress
from sgw._runtime.warnings import warn
from sgw._workflows.mapper import Mapper
from sgw._workflows.options import Options
from sgw._workflows.report import announce


def are_mapped(adata1: Any, adata2: Any, options: Options) -> bool:
    """Tell whether queries are mapped onto a fixed reference, rather than two objects aligned as equals."""
    if is_many(adata2) or options.batch_key is not None:
        return True
    if options.spatial_key is not None:
        return False
    return _store.is_prepared(checks.annotated_data(adata1, "adata1")) and not options.cell_naming_arguments


def map_all(
    adata1: AnnData, adata2: Any, options: Options, key: str, copy: bool
) -> tuple[AnnData, Any] | None:
    """Map one query or several, and write the results once all are in."""
    queries = named(adata2, "adata2")
    if any(query is adata1 for query in queries.values()):
        raise ValueError("`adata1` is among the queries. Leave it out, or pass a copy of it.")
    _store.check_destinations({"adata1": checks.annotated_data(adata1, "adata1")} | queries, key, copy)
    samples = [side for name, query in queries.items() for side in samples_of(query, options.batch_key, name)]
    mapper = Mapper.of(adata1, options)
    title = f"Mapping {len(samples)} sample{'s' * (len(samples) > 1)}"
    results: dict[str, list[Any]] = {name: [] for name in queries}
    for side, result in zip(samples, progress(mapper.map(samples), title, len(samples)), strict=True):
        if isinstance(result, Exception):
            raise result
        results[side.argument].append((side.rows, result.graph, result.record))

    with _store.quietly():
        reference = copied(adata1) if copy else adata1
        targets = {name: copied(query) if copy else query for name, query in queries.items()}
    mapper.save(reference, key)
    records = [record for samples in results.values() for _, _, record in samples]
    if is_many(adata2) or options.batch_key is not None:
        _store.write_outline(reference, records, mapper.target.reference.kept, mapper.hosts, key)
    for name, target in targets.items():
        _store.write_query(target, results[name], key)
    announce(records, key)
    return (reference, _shaped_like(adata2, list(targets.values()))) if copy else None


def _shaped_like(queries: Any, copies: list[AnnData]) -> Any:
    if isinstance(queries, Mapping):
        return dict(zip(queries, copies, strict=True))
    return copies if is_many(queries) else copies[0]


def map_each(
    reference: AnnData, mapper: Mapper, queries: Iterable[Any], key: str, skip_errors: bool
) -> Iterator[AnnData | None]:
    """Yield each query once it holds its result. An error comes in its turn, though a cluster reads ahead."""
    source = iter(queries)
    waiting = deque[list[Side]]()  # the samples of each query that has been read, but not yet yielded
    fatal_errors: list[Exception] = []

    def checked_samples(query: Any, name: str) -> list[Side]:
        sides = samples_of(query, mapper.target.options.batch_key, name)
        _store.check_destinations({name: query}, key, copy=False)
        return sides

    def samples() -> Iterator[Side | Exception]:
        """Yield each query's samples or, in their place, the one error that reading it gave."""
        for index in count():
            query = attempt(next, source)
            if isinstance(query, StopIteration):
                return
            if isinstance(query, Exception) and isinstance(source, Generator):
                fatal_errors.append(query)  # a generator that raised is over: skipping would lose the rest
            sides = (
                query
                if isinstance(query, Exception)
                else attempt(checked_samples, query, f"queries[{index}]")
            )
            waiting.append([] if isinstance(sides, Exception) else sides)
            yield from [sides] if isinstance(sides, Exception) else sides

    results = mapper.map(samples())
    is_saved = False
    for index, first_result in enumerate(results):
        sides = waiting.popleft()
        query_results: list[Any] = [first_result, *islice(results, max(len(sides) - 1, 0))]
        if errors := [result for result in query_results if isinstance(result, Exception)]:
            if not skip_errors or errors[0] in fatal_errors:
                raise errors[0]
            warn(f"`queries[{index}]` is skipped. {type(errors[0]).__name__}: {errors[0]}")
            yield None
            continue
        if not is_saved:
            mapper.save(reference, key)
            is_saved = True
        query = sides[0].adata
        by_sample = zip(sides, query_results, strict=True)
        _store.write_query(
            query, [(side.rows, result.graph, result.record) for side, result in by_sample], key
        )
        yield query
