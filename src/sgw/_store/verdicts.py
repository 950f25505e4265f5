"""Each cell's verdict and population, as a record holds them and as `.obs` shows them."""

import numpy as np
import pandas as pd

from sgw._input.objects import computed
from sgw._method.status import KINDS, MIN_NAMED, STATUSES
from sgw._store.layout import Record

NO_POPULATION = "none"  # a missing value would make `obs.dropna()` drop the cell


def status_column(codes: np.ndarray) -> pd.Categorical:
    """Return the verdicts by name, given their codes."""
    return pd.Categorical.from_codes(codes, STATUSES)


def population_kinds(record: Record, slot: str) -> list[str]:
    """Return the kind of each of a side's populations, by its number."""
    return [KINDS[code] for code in np.asarray(record["population_kinds"][slot])]


def population_names(record: Record, slot: str) -> list[str]:
    """Return the name of each of a side's populations, such as "new 0", or "new 0 in donor3" in a batch."""
    suffix = f" in {computed(record['names'][slot])}" if "batch_key" in record["params"] else ""
    return [f"{kind} {number}{suffix}" for number, kind in enumerate(population_kinds(record, slot))]


def population_column(record: Record, slot: str) -> pd.Categorical:
    """Name each cell's population, if it is in one that is large enough to be listed."""
    numbers = np.asarray(record["populations"][slot])  # -1 for a cell in none
    names = population_names(record, slot)
    sizes = np.bincount(numbers + 1)[1:]
    n_named = int(np.sum(sizes >= MIN_NAMED))  # the large populations have the lowest numbers
    return pd.Categorical.from_codes(np.where(numbers < n_named, numbers, -1), names[:n_named])
