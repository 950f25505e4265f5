"""The joint embedding of a stored alignment."""

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._input.sides import FEWEST_CELLS
from sgw._method.batches.novel import brought_together
from sgw._workflows.amid import amid_matches
from sgw._workflows.populations import doubted_populations

Embeddings = dict[str, np.ndarray]


def joint_embeddings(pairings: list[_store.Pairing], objects: dict[str, AnnData]) -> Embeddings:
    """Return the embedding of each object, by its argument."""
    first = pairings[0].first
    if not first.is_mapped and not first.is_merged:
        return amid_matches(pairings, objects)
    # Queries got their places in a reference's frame when they were mapped, and the frame has all its cells.
    frame = _store.fixed_frame([own.first for own in pairings]) if first.is_mapped else None
    if first.is_mapped and frame is None:
        raise ValueError(
            f"The frame of `{first.side.argument}`, in `.obsm`, is gone or was made anew after a query was "
            "aligned. Run `sgw.tl.align` again."
        )
    width = pairings[0].second.embedding.shape[1]
    embeddings = {name: np.zeros((adata.n_obs, width), np.float32) for name, adata in objects.items()}
    if frame is not None:
        embeddings[first.side.argument] = frame.copy()
    elif not first.is_pooled:
        embeddings[first.side.argument][first.side.rows] = first.embedding
    for end in (own.second for own in pairings):
        embeddings[end.side.argument][end.side.rows] = end.embedding
    if len(pairings) > 1 and not first.is_pooled:
        _gather(embeddings, pairings)
    return embeddings


def _gather(embeddings: Embeddings, pairings: list[_store.Pairing]) -> None:
    """Bring together, across samples, each population that the reference lacks."""
    places: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for population in doubted_populations(pairings, FEWEST_CELLS):
        side = population.pairing.second.side
        if population.kind == "new":
            part = embeddings[side.argument], side.rows[population.cells]
            places.setdefault(population.number, []).append(part)
    for parts in (own for own in places.values() if len(own) > 1):
        gathered = brought_together([embedding[rows] for embedding, rows in parts])
        for (embedding, rows), points in zip(parts, gathered, strict=True):
            embedding[rows] = points
