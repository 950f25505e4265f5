"""Choose the workflow for a call to `align`, and store its result."""

from typing import Any

from anndata import AnnData

from sgw import _store
from sgw._input.objects import copied
from sgw._input.scalars import generator
from sgw._input.sides import is_many, read_sides
from sgw._runtime.warnings import noting_warnings
from sgw._workflows.batches import align_batches, are_pooled
from sgw._workflows.options import Options
from sgw._workflows.pair import align_sides
from sgw._workflows.queries import are_mapped, map_all
from sgw._workflows.report import announce


def align_objects(
    adata1: AnnData, adata2: Any, reference: Any, options: Options, key: str, copy: bool
) -> tuple[AnnData, Any] | AnnData | None:
    """Map queries onto a reference, pool the batches of one object, or align sides with the first."""
    if adata2 is not None and reference is None and are_mapped(adata1, adata2, options):
        return map_all(adata1, adata2, options, key, copy)
    if adata2 is not None and (options.batch_key is not None or is_many(adata2)):
        raise ValueError(
            "`reference` names a batch of `adata1`, but here `adata1` is the reference. Leave it out."
        )
    sides = read_sides(adata1, adata2, options.batch_key, reference)
    rng = generator(options.rng)
    objects = {side.argument: side.adata for side in sides}
    _store.check_destinations(objects, key, copy)
    with noting_warnings() as warnings:
        if adata2 is None and are_pooled(sides, reference, options):
            aligned = align_batches(sides, options, rng)
        else:
            is_first_fixed = adata2 is not None or reference is not None
            aligned = align_sides(sides, options, rng, is_first_fixed=is_first_fixed)
    _store.add_warnings(aligned.record, warnings)
    with _store.quietly():
        targets = [copied(adata) if copy else adata for adata in objects.values()]
    _store.write(aligned.sides, aligned.spaces, targets, aligned.record, key)
    announce(_store.pair_records(aligned.record), key)
    if not copy:
        return None
    return targets[0] if adata2 is None else (targets[0], targets[1])
