"""Where and how results sit in an AnnData. No other module knows; docs/storage.md describes it."""

from sgw._store.edits import editing, quietly
from sgw._store.reading import End, Pairing, is_aligned, load, square_coupling
from sgw._store.writing import build_record, check_key_is_free, write, write_merged

__all__ = [
    "End",
    "Pairing",
    "build_record",
    "check_key_is_free",
    "editing",
    "is_aligned",
    "load",
    "quietly",
    "square_coupling",
    "write",
    "write_merged",
]
