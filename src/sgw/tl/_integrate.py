"""A joint embedding of aligned cells."""

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw.geometry.neighbors import nearest
from sgw.tl._carry import row_normalised

PULL = 0.5
GAP = 1.0  # in spreads of the reference


def integrate(adata1: AnnData, adata2: AnnData | None = None, *, key: str = "sgw") -> None:
    """Embed aligned cells together, so that matched cells mix and unmatched populations stay apart.

    All sides are placed in the space of the one that was aligned first, or of the reference batch. The last
    columns, one a side, lift that side's unmatched cells away from all others.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`.
    key
        The `key_added` of the alignment.

    Returns
    -------
    `None`. Each object gains `.obsm["X_sgw"]`, for `scanpy.pp.neighbors(adata, use_rep="X_sgw")`.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.tl.integrate(reference, query)
    >>> reference.obsm["X_sgw"].shape[1] == query.obsm["X_sgw"].shape[1]
    True
    """
    links = [link.as_aligned() for link in _store.load(adata1, adata2, key)]
    ends = [links[0].first, *(link.second for link in links)]
    objects = {end.side.argument: end.side.adata for end in ends}
    for name, adata in objects.items():
        checks.writable(adata, name)

    own_points = links[0].first.points
    placed = [_in_reference_space(link, own_points) for link in links]
    reference, matched = own_points.copy(), np.zeros(len(own_points))
    for link, (positions, _) in zip(links, placed, strict=True):
        has_match = link.coupling.getnnz(axis=1) > 0
        reference[has_match] += (
            PULL / len(links) * (row_normalised(link.coupling) @ positions - own_points)[has_match]
        )
        matched += has_match
    blocks = [(reference, np.zeros((len(reference), 0)), matched > 0)]
    for link, (positions, offsets) in zip(links, placed, strict=True):
        has_match = link.coupling.getnnz(axis=0) > 0
        positions[has_match] += PULL * (row_normalised(link.coupling.T) @ own_points - positions)[has_match]
        blocks.append((positions, offsets, has_match))

    n_shared, n_offsets = own_points.shape[1], max(offsets.shape[1] for _, offsets, _ in blocks)
    width = n_shared + n_offsets + len(ends)
    embeddings = {name: np.zeros((adata.n_obs, width), np.float32) for name, adata in objects.items()}
    for index, (end, (positions, offsets, has_match)) in enumerate(zip(ends, blocks, strict=True)):
        embedding, rows = embeddings[end.side.argument], end.side.rows
        embedding[rows, : n_shared + offsets.shape[1]] = np.hstack([positions, offsets])
        embedding[rows[~has_match], n_shared + n_offsets + index] = GAP
    for name, adata in objects.items():
        with _store.editing(adata):
            adata.obsm[f"X_{key}"] = embeddings[name]


def _in_reference_space(link: _store.Link, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the second side's positions among the reference, and offsets in further dimensions.

    Without a common space, a matched cell lies amid its matches. An unmatched one lies with the nearest
    matched cell of its own side and keeps its offset from it, so its population keeps its shape.
    """
    if (corrected := link.second.points_in_common) is not None:
        return corrected, np.zeros((len(corrected), 0))
    own, has_match = link.second.points, link.coupling.getnnz(axis=0) > 0
    positions = row_normalised(link.coupling.T) @ reference
    if not has_match.any():
        return positions, own
    offsets = np.zeros_like(own)
    if not has_match.all():
        hosts = np.flatnonzero(has_match)[nearest(own[~has_match], own[has_match], 1)[0][:, 0]]
        positions[~has_match], offsets[~has_match] = positions[hosts], own[~has_match] - own[hosts]
    return positions, offsets[:, : 0 if has_match.all() else None]
