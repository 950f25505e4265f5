"""A joint embedding of aligned cells."""

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.sides import Queries
from sgw._method.batches.novel import brought_together
from sgw._method.batches.reference import DENOISING
from sgw._method.geometry.neighbors import by_rows, nearest
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.progress import reporting
from sgw._workflows.populations import unmatched_populations
from sgw._workflows.transfer.carry import row_normalised

N_NEIGHBORS = 15
FEWEST_GATHERED = 3  # cells of a population in one sample
GAP = 1.0  # in spreads of the reference


@reporting("Embedding")
def integrate(adata1: AnnData, adata2: Queries | None = None, *, key: str = "sgw") -> None:
    """Embed aligned cells together, so that matched cells mix and unmatched populations stay apart.

    All sides are placed in the space of the one that was aligned first, or of the reference batch. The last
    columns, one a side, lift that side's unmatched cells away from all others. Queries that were mapped
    onto a reference share its fixed frame and one such column, so what it lacks comes together across them.
    Tissue sections are embedded by expression, and no cell is lifted for lying outside the overlap.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, of which one may be several queries, or one object aligned by `batch_key`.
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
    pairings = [pairing.as_aligned() for pairing in _store.load(adata1, adata2, key)]
    ends = [pairings[0].first, *(pairing.second for pairing in pairings)]
    objects = _store.objects_of(ends)
    for name, adata in objects.items():
        checks.writable(adata, name)
    with one_blas_thread():
        embeddings = (_in_fixed_frame if ends[0].is_mapped else _in_first_space)(pairings, objects)
    for name, adata in objects.items():
        with _store.editing(adata):
            adata.obsm[f"X_{key}"] = embeddings[name]


def _in_fixed_frame(pairings: list[_store.Pairing], objects: dict[str, AnnData]) -> dict[str, np.ndarray]:
    """Take the places that the queries got when they were mapped, and join up what the reference lacks."""
    frame, reference = _store.fixed_frame([own.first for own in pairings]), pairings[0].first.side.argument
    embeddings = {
        name: np.zeros((own.n_obs, frame.shape[1]), np.float32)
        for name, own in objects.items()
        if name != reference
    }
    embeddings[reference] = frame.copy()
    for end in (own.second for own in pairings):
        embeddings[end.side.argument][end.side.rows] = end.embedding
    novel = unmatched_populations(pairings, FEWEST_GATHERED) if len(pairings) > 1 else []
    for number in {own.number for own in novel}:
        places = [
            (embeddings[(side := own.pairing.second.side).argument], side.rows[own.cells])
            for own in novel
            if own.number == number
        ]
        if len(places) > 1:
            for (embedding, rows), points in zip(
                places, brought_together([own[rows] for own, rows in places]), strict=True
            ):
                embedding[rows] = points
    return embeddings


def _in_first_space(pairings: list[_store.Pairing], objects: dict[str, AnnData]) -> dict[str, np.ndarray]:
    ends, reference = [pairings[0].first, *(own.second for own in pairings)], pairings[0].first.points
    in_any = np.any([own.turned().is_matched for own in pairings], axis=0)
    blocks = [(_denoised(reference), ~in_any), *(_in_reference_space(own, reference) for own in pairings)]
    width = max(positions.shape[1] for positions, _ in blocks)
    embeddings = {name: np.zeros((own.n_obs, width + len(ends)), np.float32) for name, own in objects.items()}
    for index, (end, (positions, apart)) in enumerate(zip(ends, blocks, strict=True)):
        embeddings[end.side.argument][end.side.rows, : positions.shape[1]] = positions
        embeddings[end.side.argument][end.side.rows, width + index] = 0 if end.is_section else GAP * apart
    return embeddings


def _denoised(points: np.ndarray) -> np.ndarray:
    """Move cells towards their neighbours' mean. Noise alone would mix populations that only lie close."""
    rows = nearest(points, points, int(np.clip(len(points) // 10, 1, N_NEIGHBORS)))[0]
    return (1 - DENOISING) * points + by_rows(rows, DENOISING / rows.shape[1], len(points)) @ points


def _in_reference_space(pairing: _store.Pairing, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the second side's positions among the reference, and from 0 to 1 how far apart each belongs.

    Without a common space, a matched cell lies amid its matches. An unmatched one lies with the nearest
    matched cell of its own side and keeps its offset from it in further columns, so its population keeps
    its shape.
    """
    matched = pairing.coupling.getnnz(axis=0) > 0
    if (corrected := pairing.second.points_in_common) is not None:
        positions, apart = _denoised(corrected), np.where(matched, 1 - pairing.second.certainty, 1)
        if pairing.frame is not None:
            # No frame removes a donor's own effect, so a matched cell is denoised by its matches instead.
            amid = (1 - DENOISING) * corrected + DENOISING * row_normalised(pairing.coupling.T) @ reference
            positions[matched] = amid[matched]
        return positions, apart
    positions = row_normalised(pairing.coupling.T) @ reference
    if matched.all():
        return positions, ~matched
    own = pairing.second.points
    offsets = own * ~matched[:, None]
    if matched.any():
        hosts = np.flatnonzero(matched)[nearest(own[~matched], own[matched], 1)[0][:, 0]]
        positions[~matched] = positions[hosts]
        offsets[~matched] -= own[hosts]
    return np.hstack([positions, offsets]), ~matched
