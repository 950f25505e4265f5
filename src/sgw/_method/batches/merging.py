"""Take out the batch effects within a reference."""

import numpy as np

from sgw._method.geometry.layout import Layout
from sgw._method.geometry.neighbors import means_by_label
from sgw._method.geometry.space import build_space
from sgw._method.matching.evidence import Overlap
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.loop import match_landmarks
from sgw._method.matching.priors import Priors, hints_from
from sgw._runtime.progress import progress, reporting
from sgw._settings import Settings

N_FITS = 5


def merged(batches: list[np.ndarray], settings: Settings, rng: np.random.Generator) -> np.ndarray:
    """Stack the batches, each moved onto the largest and what earlier ones added to it."""
    if len(batches) == 1:
        return batches[0]
    order, moved = np.argsort([-len(own) for own in batches], kind="stable"), list(batches)
    base = build_space(batches[order[0]], Layout(style="adaptive"), settings, rng)
    for index in progress(order[1:], "Merging the batches"):
        with reporting("One batch"):
            spaces = base, build_space(batches[index], Layout(style="adaptive"), settings, rng)
            hints = hints_from(Priors(), *spaces, settings)
            evidence = FeatureEvidence.of(spaces, hints, settings, Overlap())
            *_, placement, novelties = match_landmarks(spaces, evidence, None, Overlap())
            assert placement.corrected_points is not None
            moved[index], sample = placement.corrected_points, spaces[1].sample
            novel = sample[~Overlap().admits(novelties[1])[spaces[1].members[sample]]]
            if len(novel):
                base = build_space(
                    np.vstack([base.points[base.sample], moved[index][novel]]), base.layout, settings, rng
                )
    return np.vstack(moved)


def without_batches(
    points: np.ndarray, batches: np.ndarray, populations: np.ndarray, settings: Settings
) -> np.ndarray:
    """Subtract each batch's offset, then its further one in each population, as far as its cells show it."""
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
