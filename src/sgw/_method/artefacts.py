"""Tell doublets and nearly empty cells from a population of real cells.

Both are made of the side's known types, and so have no markers of their own. On the log scale, the sum of two
cells shows most of the markers of each, whereas a stage between two types trades one's for the other's. So
for each of the two likeliest parent types, averaged over its markers,

    share = (population - other parent) / (parent - other parent)

The two shares add up to about 1 for an intermediate stage, and to well over 1 for doublets.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw._method.geometry.neighbors import farthest_first, squared_distances
from sgw._method.geometry.space import Space
from sgw._method.matching.markers import marker_columns, marker_decoder
from sgw._settings import Settings

N_TYPES = 24  # at most this many centres stand for a side's matched populations


@dataclass(frozen=True)
class KnownTypes:
    """A side's matched populations, against which its other populations are tested."""

    points: np.ndarray  # of all its cells
    centres: np.ndarray  # types x axes
    decoder: np.ndarray | None  # axes x features
    depths: np.ndarray | None  # the number of features that each cell detects
    settings: Settings

    @classmethod
    def of(
        cls,
        space: Space,
        points: np.ndarray,
        is_matched: np.ndarray,
        decoder: np.ndarray | None,
        depths: np.ndarray | None,
    ) -> Self:
        """Choose the types among the mostly matched landmarks, by farthest-first traversal."""
        is_mostly_matched = (
            np.bincount(space.landmark_of_cell, is_matched) > np.bincount(space.landmark_of_cell) / 2
        )
        positions = space.positions if points is space.points else space.to_landmarks(points)
        centres = space.diffuse(positions)[is_mostly_matched]
        centres = centres[farthest_first(centres, N_TYPES)] if len(centres) else centres
        if decoder is not None:
            decoder = marker_decoder(decoder, positions)
        return cls(points=points, centres=centres, decoder=decoder, depths=depths, settings=space.settings)

    def artefact(self, cells: np.ndarray) -> str | None:
        """Return "shallow" or "doublets" if these cells look like that."""
        settings = self.settings
        depth = self._relative_depth(cells)
        if depth < settings.shallow_depth**2:
            return "shallow"
        if self.decoder is None or len(self.centres) < 2:
            return None
        centre = self.points[cells].mean(axis=0, dtype=float)
        values = centre @ self.decoder
        if depth < settings.shallow_depth:
            # Some real types, such as platelets, are shallow too, but have markers of their own.
            types = self.centres @ self.decoder
            usual_rise = np.median(_marker_rises(types - types.mean(axis=0), settings))
            if _surplus(values, types, settings) < settings.min_marker_rise * usual_rise:
                return "shallow"

        parents = self._parents(centre) @ self.decoder
        return "doublets" if _is_sum_of(parents, values, settings) else None

    def _relative_depth(self, cells: np.ndarray) -> float:
        """Return the cells' median depth over that of the side's other cells."""
        if self.depths is None or len(cells) == len(self.depths):
            return 1.0
        return float(np.median(self.depths[cells]) / max(np.median(np.delete(self.depths, cells)), 1))

    def _parents(self, centre: np.ndarray) -> np.ndarray:
        """Return the two known types whose connecting line passes nearest to a point."""
        to_centre = squared_distances(self.centres, centre[None])
        between = squared_distances(self.centres, self.centres) + 1e-12
        # Types x types: how far along the segment the point projects, and its squared distance from there.
        along = np.clip((to_centre + between - to_centre.T) / (2 * between), 0, 1)
        residuals = (1 - along) * to_centre + along * to_centre.T - along * (1 - along) * between
        np.fill_diagonal(residuals, np.inf)
        return self.centres[list(np.unravel_index(residuals.argmin(), residuals.shape))]


def _is_sum_of(parents: np.ndarray, values: np.ndarray, settings: Settings) -> bool:
    """Tell whether a population shows the markers of both parents (2 x features), and none of its own."""
    differences = parents - parents[::-1]
    rises = _marker_rises(differences, settings) + 1e-12
    markers = marker_columns(differences, settings)
    shown_rises = np.take_along_axis(values - parents[::-1], markers, axis=1).mean(axis=1)
    shares = shown_rises / rises
    has_both = shares.sum() > settings.doublet_markers and shares.min() > settings.doublet_markers - 1
    has_new_markers = _surplus(values, parents, settings) > settings.min_marker_rise * rises.mean()
    return has_both and not has_new_markers


def _marker_rises(differences: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the mean of each row's largest differences."""
    return np.take_along_axis(differences, marker_columns(differences, settings), axis=1).mean(axis=1)


def _surplus(values: np.ndarray, types: np.ndarray, settings: Settings) -> float:
    """Return how far a population's best markers rise over the highest of some types."""
    return float(_marker_rises(values[None] - types.max(axis=0), settings)[0])
