"""Divide the first side's cells into types or stretches of a course, and the second's by their matches."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from sgw import _store
from sgw._input import checks
from sgw._input.labels import as_labels, is_quantity
from sgw._settings import Settings
from sgw._workflows.transfer.delivery import Delivery

N_STRETCHES = 10


@dataclass(frozen=True)
class Groups:
    """The groups of the cells in the first side's object."""

    labels: pd.Categorical
    bounds: np.ndarray | None = None  # along a course, where each group starts and ends

    @classmethod
    def of(cls, pairing: _store.Pairing, groupby: Any) -> Self:
        """Read a column. Numbers with many values are cut into stretches with equally many cells."""
        side, rows = pairing.first.side, rows_of(pairing)
        values = checks.column(side.adata, groupby, "groupby", side.argument)
        if not is_quantity(values):
            return cls(as_labels(values).array)
        times = values.astype("Float64").to_numpy(float, na_value=np.nan)
        times = np.where(np.isfinite(times), times, np.nan)
        known = pd.Series(times[rows]).dropna()
        if known.nunique() <= 2 * N_STRETCHES:
            steps = np.unique(known)
            labels = pd.Categorical.from_codes(pd.Index(steps).get_indexer(times), _spelled(steps))
            return cls(labels, np.column_stack([steps, steps]))
        edges = np.unique(np.quantile(known, np.linspace(0, 1, N_STRETCHES + 1)))
        ends = _spelled(edges)
        names = [f"{start} to {stop}" for start, stop in pairwise(ends)]
        bounds = np.column_stack([edges[:-1], edges[1:]])
        return cls(pd.Categorical.from_codes(_stretches(times, bounds), names), bounds)

    def carried(self, pairing: _store.Pairing, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """Return the second side's groups by a vote, or -1, and their confidences.

        Stretches are voted on too: mean times shrink towards the middle, which would empty a course's ends.
        """
        delivery, rows = Delivery([pairing]), pairing.second.side.rows
        labels, confidences, _ = delivery.labelled(self.labels, None if pairing.vote == "plain" else settings)
        return labels.codes[rows].astype(int), confidences[rows]


def rows_of(pairing: _store.Pairing) -> np.ndarray:
    """Return the rows of all cells that the first side stands for: a large reference or a pool holds some."""
    first, second = pairing.first, pairing.second
    if first.is_pool:
        is_within = first.side.adata is second.side.adata
        return np.delete(np.arange(first.side.adata.n_obs), second.side.rows[: None if is_within else 0])
    return np.sort(np.append(first.side.rows, first.bystanders))


def _stretches(times: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(times), -1, np.searchsorted(bounds[1:, 0], times, "right"))


def _spelled(numbers: np.ndarray) -> list[str]:
    """Round numbers as far as leaves them different."""
    options = (
        [np.format_float_positional(own, digits, fractional=False, trim="-") for own in numbers]
        for digits in range(3, 18)
    )
    return next(own for own in options if len(set(own)) == len(own))
