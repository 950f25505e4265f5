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
    is_within: bool
    key: str
    settings: Settings
    _found: dict[bytes, list[Delivery]] = field(default_factory=dict)

    def deliveries(self, values: pd.Series | None = None) -> list[Delivery]:
        """Return a delivery for each receiver. Without `values`, every source cell has a value to give."""
        gives = givers(self.pairings, values) if self.is_within else np.zeros(0, bool)
        if (name := np.packbits(gives).tobytes()) not in self._found:
            self._found[name] = [self._within(gives)] if self.is_within else self._between()
        return self._found[name]

    def _within(self, gives: np.ndarray) -> Delivery:
        if not self.pairings[0].first.is_pool:
            return Delivery.within(self.pairings, gives)
        batches = [pairing.second for pairing in self.pairings]
        return Delivery(
            [rematched(Merged.of(batches, gives), Merged.of(batches, ~gives), self.settings)], gives
        )

    def _between(self) -> list[Delivery]:
        first, by_receiver = self.pairings[0].first, dict[str, list[_store.Pairing]]()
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
    first = pairings[0].second.side
    known = np.ones(first.adata.n_obs, bool) if values is None else values.notna().to_numpy()
    if not pairings[0].first.is_pool:
        return known
    gives = known if values is None else has_value(pairings, values)
    if gives.all():
        info(f"every cell has a value: giving those of the first batch, {first.name!r}, to the others")
        return np.isin(np.arange(len(gives)), first.rows)
    return gives


def has_value(pairings: list[_store.Pairing], values: pd.Series) -> np.ndarray:
    """Mark the cells of one object that have a value, but for batches that are all "Unknown" or the like."""
    known = values.notna().to_numpy()
    meant = known.copy()
    for rows in (end.side.rows for end in _store.sides_of(pairings)):
        meant[rows] &= not all(map(is_placeholder, values.iloc[rows].dropna().unique()))
    return meant if meant.any() else known
