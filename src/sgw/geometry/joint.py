"""Place the cells of both sides in one space, given a coupling of their landmarks."""

import numpy as np

from sgw.geometry.neighbors import squared_distances
from sgw.geometry.sketch import Sketch
from sgw.geometry.space import Space

PROFILE_DIMENSIONS = 16
FIELD_WIDTH = 0.6  # in neighbourhood radii
DENOISING = 0.5


def by_profiles(first: Space, second: Space, plan: np.ndarray, scale: float) -> list[np.ndarray]:
    """Describe each cell by its distances to both sides' coupled landmarks, as Cang, Wu and Zhao do.

    A cell's distances to the other side's landmarks are read through the coupling. Each landmark counts
    by the mass that it carries, so those left out add nothing.
    """
    rows, columns = plan.sum(axis=1), plan.sum(axis=0)
    root_rows, root_columns = np.sqrt(rows), np.sqrt(columns)
    own1, own2 = _denoised(first, rows) / np.sqrt(scale), _denoised(second, columns) * np.sqrt(scale)
    profiles = [
        np.hstack([own1 * root_rows, own1 @ plan / np.maximum(root_columns, 1e-300)]),
        np.hstack([own2 @ plan.T / np.maximum(root_rows, 1e-300), own2 * root_columns]),
    ]
    stacked = np.vstack(profiles)
    centre = stacked.mean(axis=0)
    some = stacked[:: len(stacked) // 500 + 1] - centre
    sizes, mixtures = (part[..., ::-1][..., :PROFILE_DIMENSIONS] for part in np.linalg.eigh(some @ some.T))
    axes = some.T @ mixtures / np.sqrt(2 * plan.sum() * np.maximum(sizes, 1e-12 * sizes[0] + 1e-200))
    return [space.extend((own - centre) @ axes) for space, own in zip((first, second), profiles, strict=True)]


def _denoised(space: Space, mass: np.ndarray) -> np.ndarray:
    """Smooth the profiles and centre each: a noisy cell is further from every landmark alike."""
    profiles = (1 - DENOISING) * space.profiles + DENOISING * (space.smoother[space.sample] @ space.profiles)
    return profiles - (profiles @ mass / mass.sum())[:, None]


def common_displacement(source: Sketch, target: Sketch, plan: np.ndarray) -> np.ndarray:
    """Move every source landmark by the one shift and stretch that best explain the plan."""
    sides = [(source, plan.sum(axis=1) / plan.sum()), (target, plan.sum(axis=0) / plan.sum())]
    centres = [weights @ side.positions for side, weights in sides]
    # Within one population there is nothing to measure a stretch by; this keeps it near 1 there.
    damping = sum(weights @ side.radii**2 for side, weights in sides) / 2
    spreads = [
        weights @ ((side.positions - centre) ** 2).sum(axis=1) + damping
        for (side, weights), centre in zip(sides, centres, strict=True)
    ]
    stretch = np.sqrt(spreads[1] / spreads[0])
    return centres[1] - centres[0] + (stretch - 1) * (source.positions - centres[0])


def displacement(source: Sketch, target: Sketch, plan: np.ndarray) -> np.ndarray:
    """Estimate the batch effect at each source landmark from the matches around it.

    Far from any match it falls back on the common displacement.
    """
    plan = plan / plan.sum()
    carried = plan.sum(axis=1)
    moves = plan @ target.positions - carried[:, None] * source.positions
    widths = FIELD_WIDTH * source.radii[:, None]
    nearness = np.exp(-squared_distances(source.positions, source.positions) / (2 * widths**2))
    fallback = 1e-5
    common = common_displacement(source, target, plan)
    return (nearness @ moves + fallback * common) / (nearness @ carried + fallback)[:, None]


def corrected(source: Space, target: Space, plan: np.ndarray, share: float = 1.0) -> np.ndarray:
    """Return the source's cells with a share of the batch effect removed."""
    if not plan.any():
        return source.points
    return source.points + source.to_cells(share * displacement(source.sketch, target.sketch, plan))


def by_features(first: Space, second: Space, plan: np.ndarray) -> list[np.ndarray]:
    """Move each side half-way to the other, and each cell part-way to its neighbours' mean."""
    placed = []
    for own, other, own_plan in ((first, second, plan), (second, first, plan.T)):
        moved = corrected(own, other, own_plan, 1 / 2)
        smoothed = own.smoother @ (DENOISING * moved[own.sample])
        moved *= 1 - DENOISING
        moved += smoothed
        placed.append(moved)
    return placed
