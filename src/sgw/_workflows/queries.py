"""Map the queries of one call to `align`, and write their results together."""

from collections.abc import Mapping
from typing import Any

from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.objects import copied
from sgw._input.sides import is_many, named, samples_of
from sgw._runtime.progress import progress
from sgw._workflows.mapper import Mapper
from sgw._workflows.request import Options


def map_all(
    adata1: AnnData, adata2: Any, options: Options, key: str, copy: bool
) -> tuple[AnnData, Any] | None:
    """Map one query or several, and write the results once all are in."""
    queries = named(adata2, "adata2")
    if any(own is adata1 for own in queries.values()):
        raise ValueError("`adata1` is among the queries. Leave it out, or pass a copy of it.")
    _store.check_destinations({"adata1": checks.annotated_data(adata1, "adata1")} | queries, key, copy)
    samples = [side for name, own in queries.items() for side in samples_of(own, options.batch_key, name)]
    mapper, title = Mapper.of(adata1, options), f"Mapping {len(samples)} sample{'s' * (len(samples) > 1)}"
    results = list(progress(mapper.map(samples), title, len(samples)))

    with _store.quietly():
        reference = copied(adata1) if copy else adata1
        targets = {name: copied(own) if copy else own for name, own in queries.items()}
    mapper.save(reference)
    if is_many(adata2) or options.batch_key is not None:
        records = [record for _, record in results]
        _store.write_outline(reference, mapper.summary(records), records, key)
    for name, target in targets.items():
        own = [
            (side.rows, *result)
            for side, result in zip(samples, results, strict=True)
            if side.argument == name
        ]
        _store.write_query(target, own, key)
    return (reference, _shaped_like(adata2, list(targets.values()))) if copy else None


def _shaped_like(queries: Any, copies: list[AnnData]) -> Any:
    if isinstance(queries, Mapping):
        return dict(zip(queries, copies, strict=True))
    return copies if is_many(queries) else copies[0]
