"""Take a reference's known batches out of the space in which it meets a query."""

import numpy as np

from sgw._method.geometry.neighbors import means_by_label
from sgw._settings import Settings

N_FITS = 5


def without_batches(
    points: np.ndarray, batches: np.ndarray, populations: np.ndarray, settings: Settings
) -> np.ndarray:
    """Subtract each batch's offset, then its further one in each population, as far as its cells show it."""
    if (batches < 0).any():
        points, moved = points.copy(), batches >= 0
        if moved.any():
            points[moved] = without_batches(points[moved], batches[moved], populations[moved], settings)
        return points
    batches, populations, both = (
        np.unique(own, return_inverse=True)[1]
        for own in (batches, populations, batches * (populations.max() + 1) + populations)
    )
    if not batches.any():
        return points
    for _ in range(N_FITS):
        residuals = points - means_by_label(points, populations)[populations]
        points = points - means_by_label(residuals, batches)[batches]
    residuals, sizes = points - means_by_label(points, populations)[populations], np.bincount(both)
    offsets = means_by_label(residuals, both) * (sizes / (sizes + settings.smallest_population))[:, None]
    return (points - offsets[both]).astype(np.float32)
