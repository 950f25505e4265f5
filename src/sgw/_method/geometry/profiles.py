"""Place the cells of both sides in one space, given a coupling of their landmarks.

With `D` a cell's distances to its side's landmarks, and `p` and `q` the row and column sums of the plan `P`,

    first side:  [D * sqrt(p), D @ P / sqrt(q)]      second side:  [D @ P.T / sqrt(p), D * sqrt(q)]

`D` is smoothed and centred first, and the profiles are then reduced by one PCA.
"""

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
    first, second = _denoised(spaces[0], distances[0], rows), _denoised(spaces[1], distances[1], columns)
    profiles = [
        np.hstack([first * root_rows, first @ plan / np.maximum(root_columns, 1e-300)]),
        np.hstack([second @ plan.T / np.maximum(root_rows, 1e-300), second * root_columns]),
    ]
    stacked = np.vstack(profiles)
    centre = stacked.mean(axis=0)
    sample = stacked[:: len(stacked) // 500 + 1] - centre
    leading = max(len(sample) - PROFILE_DIMENSIONS, 0), len(sample) - 1
    sizes, mixtures = (part[..., ::-1] for part in eigh(sample @ sample.T, subset_by_index=leading))
    axes = sample.T @ mixtures / np.sqrt(2 * plan.sum() * np.maximum(sizes, 1e-12 * sizes[0] + 1e-200))
    return [space.extend((side - centre) @ axes) for space, side in zip(spaces, profiles, strict=True)]


def _denoised(space: Space, profiles: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Smooth the profiles and centre each: a noisy cell is further from every landmark alike."""
    profiles = (profiles + space.smoother[space.sample] @ profiles) / 2
    return profiles - (profiles @ mass / mass.sum())[:, None]
