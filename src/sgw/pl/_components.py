"""Where to draw a side that has no UMAP."""

import numpy as np

from sgw import _store
from sgw._method.geometry.landmarks import principal_components

COMPONENTS_TURNED = 10


def with_components(
    pairings: list[_store.Pairing], ends: list[_store.End], given: list[np.ndarray | None], n_dimensions: int
) -> tuple[list[np.ndarray], bool]:
    """Fill in principal components, so that matched cells lie alike. Tell too if all share their axes."""
    common = [own for end in ends if (own := end.points_in_common) is not None]
    if len(common) == len(ends) and all(own is None for own in given):
        joint = principal_components(np.vstack(common).astype(float), n_dimensions)
        return np.split(joint, np.cumsum([len(own) for own in common])[:-1]), True
    embeddings: list[np.ndarray] = []
    for index, (end, own) in enumerate(zip(ends, given, strict=True)):
        if own is None:
            own = principal_components(end.points.astype(float), COMPONENTS_TURNED)
            for pairing in pairings:
                if pairing.second is end and index and pairings[0].first is ends[0]:
                    own = _turned(own, pairing, embeddings[0])
                elif pairing.first is end and (theirs := given[1]) is not None:
                    own = _turned(own, pairing.turned(), theirs)
        embeddings.append(own[:, :n_dimensions])
    return embeddings, False


def _turned(points: np.ndarray, pairing: _store.Pairing, partners: np.ndarray) -> np.ndarray:
    """Look at the second side's points from where they are most like their partners."""
    masses, partners = pairing.plan.sum(axis=1).A1, np.nan_to_num(partners)
    if not masses.any() or points.shape[1] < partners.shape[1]:
        return points
    covariance = (pairing.plan @ points).T @ (partners - masses @ partners / masses.sum())
    left, _, right = np.linalg.svd(covariance, full_matrices=False)
    return points @ left @ right
