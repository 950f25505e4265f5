"""The cells that stand for a reference."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from sgw._input.order import order_of_points
from sgw._method.batches.merging import Merging
from sgw._method.geometry.layout import Layout
from sgw._method.geometry.space import build_spaces
from sgw._settings import Settings


@dataclass(frozen=True)
class Reference:
    """The cells kept of a prepared reference. All are numbered by their ids, which survive sorting."""

    kept: np.ndarray  # the sorted numbers of the cells that queries are aligned with
    points: np.ndarray  # of the kept cells, in the frame before it was denoised
    batches: np.ndarray  # of the kept cells; -1 for a batch that was not moved
    populations: np.ndarray  # of the kept cells, across batches
    hosts: np.ndarray  # for every cell, the position among `kept` of one that is like it
    values: sparse.csr_matrix | None = None  # the kept cells' features, as the object held them


@dataclass(frozen=True)
class KnownBatches:
    """The batches among a reference's kept cells, so that they can be merged in any query's space."""

    members: list[np.ndarray]  # of each batch, among the kept cells
    merging: Merging

    @classmethod
    def of(cls, reference: Reference, settings: Settings, rng: np.random.Generator) -> Self | None:
        """Anchor the batches where they lie in the frame. None if there are fewer than two."""
        batches = np.setdiff1d(reference.batches, -1)
        if len(batches) < 2:
            return None
        members = [np.flatnonzero(reference.batches == batch) for batch in batches]
        members = [rows[order_of_points(reference.points[rows])] for rows in members]
        layouts = [Layout(style="adaptive").among_batches(len(members))] * len(members)
        spaces = build_spaces([reference.points[rows] for rows in members], layouts, settings, rng)
        admitted = [np.ones(len(space.landmarks), bool) for space in spaces]
        return cls(members, Merging.of(spaces, admitted, settings, n_rounds=1))

    def without_effects(self, values: np.ndarray, usable: np.ndarray, n_kept: int) -> np.ndarray:
        """Take the batch effects out of some coordinates of the `usable` kept cells."""
        padded = np.tile(values.mean(axis=0), (n_kept, 1))  # the mean stands in for unusable cells
        padded[usable] = values
        for rows, moved in zip(
            self.members, self.merging.moved([padded[rows] for rows in self.members]), strict=True
        ):
            padded[rows] = moved
        return padded[usable]
