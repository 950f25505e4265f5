"""Place the cells of both sides in one space, given a coupling of their landmarks."""

import numpy as np
from scipy.linalg import eigh

from sgw._method.geometry.space import Space

PROFILE_DIMENSIONS = 16


def by_profiles(
    spaces: tuple[Space, Space], distances: list[np.ndarray], plan: np.ndarray
) -> list[np.ndarray]:
    """Describe each cell by its distances to both sides' coupled landmarks, as Cang, Wu and Zhao do.

    A cell's distances to the other side's landmarks are read through the coupling. Each landmark counts
    by the mass that it carries, so those left out add nothing. `distances` are sample x landmarks.
    """
    if not plan.any():
        return [np.zeros((len(space.points), 1), np.float32) for space in spaces]
    rows, columns = plan.sum(axis=1), plan.sum(axis=0)
    root_rows, root_columns = np.sqrt(rows), np.sqrt(columns)
    own1, own2 = _denoised(spaces[0], distances[0], rows), _denoised(spaces[1], distances[1], columns)
    profiles = [
        np.hstack([own1 * root_rows, own1 @ plan / np.maximum(root_columns, 1e-300)]),
        np.hstack([own2 @ plan.T / np.maximum(root_rows, 1e-300), own2 * root_columns]),
    ]
    stacked = np.vstack(profiles)
    centre = stacked.mean(axis=0)
    some = stacked[:: len(stacked) // 500 + 1] - centre
    leading = max(len(some) - PROFILE_DIMENSIONS, 0), len(some) - 1
    sizes, mixtures = (part[..., ::-1] for part in eigh(some @ some.T, subset_by_index=leading))
    axes = some.T @ mixtures / np.sqrt(2 * plan.sum() * np.maximum(sizes, 1e-12 * sizes[0] + 1e-200))
    return [space.extend((own - centre) @ axes) for space, own in zip(spaces, profiles, strict=True)]


def _denoised(space: Space, profiles: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Smooth the profiles and centre each: a noisy cell is further from every landmark alike."""
    profiles = (profiles + space.smoother[space.sample] @ profiles) / 2
    return profiles - (profiles @ mass / mass.sum())[:, None]
