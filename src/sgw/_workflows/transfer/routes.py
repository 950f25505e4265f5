"""Decide which cells give values, and which receive them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sgw import _store
from sgw._input import checks
from sgw._input.labels import is_placeholder
from sgw._runtime.log import info
from sgw._settings import Settings
from sgw._workflows.rematch import Merged, rematched
from sgw._workflows.transfer.delivery import Delivery


@dataclass(frozen=True)
class Routes:
    """The pairings of a source with its receivers, which may be batches of the source itself."""

    pairings: list[_store.Pairing]
    is_within: bool  # whether source and receiver are one object
    key: str
    settings: Settings
    _cache: dict[bytes, list[Delivery]] = field(default_factory=dict)  # by the packed mask of givers

    def deliveries(self, values: pd.Series | None = None) -> list[Delivery]:
        """Return a delivery for each receiver. Without `values`, every source cell has a value to give."""
        is_giver = givers(self.pairings, values) if self.is_within else np.zeros(0, bool)
        packed_mask = np.packbits(is_giver).tobytes()
        if packed_mask not in self._cache:
            self._cache[packed_mask] = [self._within(is_giver)] if self.is_within else self._between()
        return self._cache[packed_mask]

    def _within(self, is_giver: np.ndarray) -> Delivery:
        if not self.pairings[0].first.is_pool:
            return Delivery.within(self.pairings, is_giver)
        # Batches were matched with a pool, so the cells that have a value are matched anew with the rest.
        batches = [pairing.second for pairing in self.pairings]
        pairing = rematched(Merged.of(batches, is_giver), Merged.of(batches, ~is_giver), self.settings)
        return Delivery([pairing], keeps_value=is_giver)

    def _between(self) -> list[Delivery]:
        first = self.pairings[0].first
        by_receiver: dict[str, list[_store.Pairing]] = {}
        for pairing in self.pairings:
            by_receiver.setdefault(pairing.second.side.argument, []).append(pairing)
        if not first.is_pool:
            return list(map(Delivery, by_receiver.values()))
        source = Merged.of(_store.batches_held(first.side.adata, self.key, first.side.argument))
        return [
            Delivery([rematched(source, Merged.of([pairing.second for pairing in pairings]), self.settings)])
            for pairings in by_receiver.values()
        ]


def receiving_rows(pairings: list[_store.Pairing], argument: str, column: Any, is_within: bool) -> np.ndarray:
    """Return the rows of an object to which `transfer` gives other cells' values of a column."""
    sides = [pairing.second.side for pairing in pairings if pairing.second.side.argument == argument]
    rows = np.unique(np.concatenate([side.rows for side in sides]))
    if not (is_within and pairings[0].first.is_pool):
        return rows
    adata = sides[0].adata
    values = checks.column(adata, column, "obs", argument) if column in adata.obs.columns else None
    return rows[~givers(pairings, values)[rows]]


def givers(pairings: list[_store.Pairing], values: pd.Series | None) -> np.ndarray:
    """Mark the cells of one object that have a value to give."""
    first_batch = pairings[0].second.side
    is_present = np.ones(first_batch.adata.n_obs, bool) if values is None else values.notna().to_numpy()
    if not pairings[0].first.is_pool:
        return is_present
    is_giver = is_present if values is None else has_value(pairings, values)
    if is_giver.all():
        info(f"every cell has a value: giving those of the first batch, {first_batch.name!r}, to the others")
        return np.isin(np.arange(len(is_giver)), first_batch.rows)
    return is_giver


def has_value(pairings: list[_store.Pairing], values: pd.Series) -> np.ndarray:
    """Mark the cells of one object that have a value, but for batches that are all "Unknown" or the like."""
    is_present = values.notna().to_numpy()
    is_informative = is_present.copy()
    for rows in (end.side.rows for end in _store.sides_of(pairings)):
        is_informative[rows] &= not all(map(is_placeholder, values.iloc[rows].dropna().unique()))
    return is_informative if is_informative.any() else is_present
