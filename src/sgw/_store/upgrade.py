"""Bring a record of any release to today's form, so that nothing else needs to know the older ones."""

from typing import Any

import numpy as np

from sgw._input.objects import computed
from sgw._method.status import MATCHED, NEW
from sgw._store.layout import SLOTS, Record, pair_records

# The values in force before each key was stored. Stored results must keep their labels and confidences.
EARLIER_DEFAULTS = {
    "confidence_slope": 1.0,
    "landmark_unit": 1.0,
    "vote_weights": np.array([0.7, 0.7]),
    "options": {"rng": 0},  # merged batches were matched again with this seed, and no other option
}
EARLIER_PARAMS = {"search": "mass", "overlap": "auto", "max_novelty": 0.5}


def upgraded(stored: Record) -> list[Record]:
    """Return the record of each pair of sides, with every key that does not depend on its kind or mode.

    Three things cannot be made up afterwards, and may stay absent: `features`, `populations` and `joint`.
    """
    records: list[Record] = []
    for original in pair_records(stored):
        record: dict[str, Any] = EARLIER_DEFAULTS | dict(original)
        record["params"] = EARLIER_PARAMS | dict(original["params"])
        if "features" in stored:  # they are stored once, if all pairs have the same
            record["features"] = stored["features"]
        record["kind"] = kind_of(original)
        if "vote" not in original:  # the fair vote came with `novelty`, and its splitting with `status`
            record["vote"] = "split" if "status" in original else "fair" if "novelty" in original else "plain"
        if "novelty" not in original:
            record["novelty"] = {slot: 1 - np.asarray(original["certainty"][slot]) for slot in SLOTS}
        if "status" not in original:
            coupling = computed(original["coupling"])
            record["status"] = {
                slot: np.where(coupling.getnnz(axis=axis) > 0, MATCHED, NEW).astype(np.int8)
                for slot, axis in zip(SLOTS, (1, 0), strict=True)
            }
        records.append(record)
    return records


def kind_of(record: Record) -> str:
    """Return the kind that a record states or, if it is older, that its keys show."""
    if "kind" in record:
        return str(record["kind"])
    return "pooled" if "pool_cells" in record else "mapped" if "reference_cells" in record else "pair"
