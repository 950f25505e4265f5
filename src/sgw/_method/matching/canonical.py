"""One space for two linked sides, by canonical correlation analysis (CCA) of their components.

Each side's components are centred and whitened over its matched cells. Two things then tie the axes of one
side to those of the other: the product of their loadings on the links, B1 B2ᵀ, and their covariance across
the matches. With the SVD of a blend of the two, A S Vᵀ, the whitened sides U1 and U2
map to U1 A √S and U2 V √S.

If the links are few, their values in each cell are further coordinates, and the matches are made again.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from sgw._method.embedding.loadings import Loadings
from sgw._method.geometry.space import Space
from sgw._method.geometry.views import unit_rows
from sgw._method.matching.metric import shrunk, whitening
from sgw._method.matching.profiles import LinkProfiles, match_profiles, mutual_plan
from sgw._runtime.caching import cached_property
from sgw._settings import Settings

N_REMATCHES = 4  # rounds of matching and refitting, if the links are few


@dataclass(frozen=True)
class LinkedSide:
    """One side's geometry, and what it measured of the links."""

    space: Space
    loadings: Loadings
    values: np.ndarray | None = None  # cells x links, if those are few

    @cached_property
    def link_profiles(self) -> LinkProfiles:
        """What the loadings predict for the landmarks."""
        return LinkProfiles.of(self.space, self.loadings)


def joint_points(sides: list[LinkedSide], forbidden: np.ndarray, settings: Settings) -> list[np.ndarray]:
    """Return both sides' cells in one space."""
    plan = match_profiles(sides[0].link_profiles, sides[1].link_profiles, settings, forbidden)
    if sides[0].values is None:
        maps = _canonical_maps(sides, plan, settings)
        return [affine(side.space.points) for side, affine in zip(sides, maps, strict=True)]

    values = _on_one_scale(sides)
    stacked = [np.hstack([cells, side.space.points]) for cells, side in zip(values, sides, strict=True)]
    positions = [side.space.to_landmarks(cells) for cells, side in zip(stacked, sides, strict=True)]
    maps = _maps_with_values(sides, positions, plan, settings)
    weights = [side.link_profiles.weights for side in sides]
    for _ in range(N_REMATCHES):
        first, second = (unit_rows(affine(rows)) for affine, rows in zip(maps, positions, strict=True))
        plan = mutual_plan(first @ second.T, weights[0], weights[1], settings, forbidden)
        maps = _maps_with_values(sides, positions, plan, settings)
    return [affine(cells) for affine, cells in zip(maps, stacked, strict=True)]


@dataclass(frozen=True)
class _Affine:
    """Takes rows to `(rows - origin) @ axes`."""

    origin: np.ndarray
    axes: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return (rows - self.origin.astype(rows.dtype)) @ self.axes.astype(rows.dtype)

    def scaled(self, factor: float) -> Self:
        return replace(self, axes=factor * self.axes)


def _canonical_maps(sides: list[LinkedSide], plan: np.ndarray, settings: Settings) -> list[_Affine]:
    """Return each side's map from its points to the canonical axes, at unit spread among the matched."""
    masses = plan.sum(axis=1), plan.sum(axis=0)
    whiteners, loadings = [], []
    for side, mass in zip(sides, masses, strict=True):
        members = side.space.landmark_of_sampled
        points = side.space.points[side.space.subsample]
        cell_weights = (mass / np.bincount(members))[members]
        origin = cell_weights @ points
        covariance = ((points - origin).T * cell_weights) @ (points - origin)
        whiteners.append(_Affine(origin, whitening(shrunk(covariance, settings))))
        loadings.append(whiteners[-1].axes.T @ covariance @ side.loadings.centred_slopes)
    by_links = loadings[0] @ loadings[1].T
    by_matches = whiteners[0](sides[0].space.positions).T @ plan @ whiteners[1](sides[1].space.positions)
    # The matches come from the links: they help if those are few, but only repeat the errors of many.
    n_links = loadings[0].shape[1]
    cross = n_links * _normalised(by_links) + settings.matches_in_links * _normalised(by_matches)
    left, singular_values, right = np.linalg.svd(cross, full_matrices=False)

    maps = []
    for side, mass, whitener, rotation in zip(sides, masses, whiteners, (left, right.T), strict=True):
        affine = replace(whitener, axes=whitener.axes @ rotation * np.sqrt(singular_values))
        maps.append(affine.scaled(1 / _spread(affine(side.space.positions), mass)))
    return maps


def _maps_with_values(
    sides: list[LinkedSide], positions: list[np.ndarray], plan: np.ndarray, settings: Settings
) -> list[_Affine]:
    """Return maps of rows that hold a cell's linked values and then its point. The two parts count alike."""
    n_links = len(sides[0].loadings.links.weights)
    masses = plan.sum(axis=1), plan.sum(axis=0)
    values = [rows[:, :n_links] for rows in positions]
    spread = min(map(_spread, values, masses))
    return [
        _Affine(np.r_[mass @ rows, canonical.origin], block_diag(np.eye(n_links), spread * canonical.axes))
        for rows, mass, canonical in zip(values, masses, _canonical_maps(sides, plan, settings), strict=True)
    ]


def _on_one_scale(sides: list[LinkedSide]) -> list[np.ndarray]:
    """Denoise the cells' values, and let each link vary between populations as much on both sides."""
    denoised = list(map(_denoised, sides))
    deviations = [
        _deviations(side.space.to_landmarks(values), side.link_profiles.weights)
        for side, values in zip(sides, denoised, strict=True)
    ]
    target = np.sqrt(deviations[0] * deviations[1])
    target /= np.linalg.norm(target)
    factors = target / deviations[0], target / deviations[1]
    return [(values * factor).astype(np.float32) for values, factor in zip(denoised, factors, strict=True)]


def _denoised(side: LinkedSide) -> np.ndarray:
    """Average each value with its least-squares prediction from the cell's point."""
    assert side.values is not None
    design = np.column_stack([np.ones(len(side.values)), side.space.points])
    coefficients = np.linalg.lstsq(
        design[side.space.subsample], side.values[side.space.subsample], rcond=1e-6
    )[0]
    return (side.values + design @ coefficients) / 2


def _deviations(positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each column's weighted standard deviation."""
    return np.sqrt(weights @ (positions - weights @ positions) ** 2) + 1e-9


def _spread(positions: np.ndarray, weights: np.ndarray) -> float:
    return float(np.linalg.norm(_deviations(positions, weights)))


def _normalised(matrix: np.ndarray) -> np.ndarray:
    """Scale a matrix so that its largest singular value is 1."""
    return matrix / (np.linalg.norm(matrix, 2) + 1e-300)
