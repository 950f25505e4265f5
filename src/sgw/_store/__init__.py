"""Where and how results sit in an AnnData. No other module knows; docs/storage.md describes it."""

from sgw._store.edits import editing, quietly
from sgw._store.layout import POOL, REGISTERED, Record, pair_records
from sgw._store.loading import batches_held, is_aligned, load
from sgw._store.prepared import (
    as_mapped,
    fixed_frame,
    frame_marks,
    hosts_of,
    is_prepared,
    read_prepared,
    reference_ids,
    remove_prepared,
    stack_frame,
    write_frame,
    write_prepared,
)
from sgw._store.reading import (
    End,
    Pairing,
    coupling_between,
    objects_of,
    sections_of,
    sides_of,
    square_coupling,
)
from sgw._store.record import Pair, Summary, add_registration, build_record, summary_of
from sgw._store.verdicts import population_kinds, population_names
from sgw._store.writing import (
    check_destinations,
    graph_of,
    strip,
    write,
    write_merged,
    write_outline,
    write_query,
)

__all__ = [
    "POOL",
    "REGISTERED",
    "End",
    "Pair",
    "Pairing",
    "Record",
    "Summary",
    "add_registration",
    "as_mapped",
    "batches_held",
    "build_record",
    "check_destinations",
    "coupling_between",
    "editing",
    "fixed_frame",
    "frame_marks",
    "graph_of",
    "hosts_of",
    "is_aligned",
    "is_prepared",
    "load",
    "objects_of",
    "pair_records",
    "population_kinds",
    "population_names",
    "quietly",
    "read_prepared",
    "reference_ids",
    "remove_prepared",
    "sections_of",
    "sides_of",
    "square_coupling",
    "stack_frame",
    "strip",
    "summary_of",
    "write",
    "write_frame",
    "write_merged",
    "write_outline",
    "write_prepared",
    "write_query",
]
