"""Place the cells of both sides in one space, given a coupling of their landmarks.

With `D` a cell's distances to its side's landmarks, and `p` and `q` the row and column sums of the plan `P`,

    first side:  [D * sqrt(p), D @ P / sqrt(q)]      second side:  [D @ P.T / sqrt(p), D * sqrt(q)]

`D` is smoothed and centred first, and the profiles are then reduced by one PCA.
"""

import numpy as np
from scipy.linalg import eigh

from sgw._method.geometry.space import Space

N_PROFILE_COMPONENTS = 16  # that the PCA keeps
MAX_CELLS_FITTED = 500  # by the PCA, which decomposes a matrix of cells x cells


def by_profiles(
    spaces: tuple[Space, Space], distances: list[np.ndarray], plan: np.ndarray
) -> list[np.ndarray]:
    """Describe each cell by its distances to both sides' coupled landmarks, as Cang, Wu and Zhao do.

    A cell's distances to the other side's landmarks are read through the coupling. Each landmark counts
    by the mass that it carries, so those left out add nothing. `distances` are sample x landmarks.
    """
    if not plan.any():
        return [np.zeros((len(space.points), 1), np.float32) for space in spaces]
    row_mass, column_mass = plan.sum(axis=1), plan.sum(axis=0)
    row_roots, column_roots = np.sqrt(row_mass), np.sqrt(column_mass)
    first = _denoised(spaces[0], distances[0], row_mass)
    second = _denoised(spaces[1], distances[1], column_mass)
    profiles = [
        np.hstack([first * row_roots, first @ plan / np.maximum(column_roots, 1e-300)]),
        np.hstack([second @ plan.T / np.maximum(row_roots, 1e-300), second * column_roots]),
    ]

    # PCA by the Gram matrix of a sample. The axes are also divided by the root of the two sides' total mass.
    stacked = np.vstack(profiles)
    centre = stacked.mean(axis=0)
    sample = stacked[:: len(stacked) // MAX_CELLS_FITTED + 1] - centre
    leading = max(len(sample) - N_PROFILE_COMPONENTS, 0), len(sample) - 1
    eigenvalues, eigenvectors = eigh(sample @ sample.T, subset_by_index=leading)
    eigenvalues, eigenvectors = eigenvalues[::-1], eigenvectors[:, ::-1]
    eigenvalues = np.maximum(eigenvalues, 1e-12 * eigenvalues[0] + 1e-200)
    axes = sample.T @ eigenvectors / np.sqrt(2 * plan.sum() * eigenvalues)
    return [space.extend((side - centre) @ axes) for space, side in zip(spaces, profiles, strict=True)]


def _denoised(space: Space, profiles: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Smooth the profiles and centre each: a noisy cell is further from every landmark alike."""
    profiles = (profiles + space.smoother[space.subsample] @ profiles) / 2
    return profiles - (profiles @ mass / mass.sum())[:, None]
