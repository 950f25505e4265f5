"""The joint embedding of a stored alignment."""

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._input.sides import MIN_CELLS
from sgw._method.batches.joint import at_one_spread, brought_together
from sgw._method.batches.novel import same_across_samples
from sgw._workflows.barycentric import barycentric_embeddings
from sgw._workflows.populations import distances_between, doubted_populations

Embeddings = dict[str, np.ndarray]
N_STEPS = 2  # towards the other samples' cells; one leaves two technologies in two layers


def joint_embeddings(pairings: list[_store.Pairing], objects: dict[str, AnnData]) -> Embeddings:
    """Return the embedding of each object, by its argument."""
    first = pairings[0].first
    if (placed := pairings[0].second.embedding) is None:
        return barycentric_embeddings(pairings, objects)
    embeddings = {
        name: np.zeros((adata.n_obs, placed.shape[1]), np.float32) for name, adata in objects.items()
    }
    if first.kind == "mapped":
        if (frame := _store.fixed_frame([pairing.first for pairing in pairings])) is None:
            raise ValueError(
                f"The frame of `{first.side.argument}`, in `.obsm`, is gone or was made anew after a query "
                "was aligned. Run `sgw.tl.align` again."
            )
        embeddings[first.side.argument] = frame.copy()
    for end in _store.sides_of(pairings):
        if (placed := end.embedding) is not None:
            embeddings[end.side.argument][end.side.rows] = placed
    if len(pairings) > 1 and not first.is_pool:
        _gather(embeddings, pairings)
    return embeddings


def _gather(embeddings: Embeddings, pairings: list[_store.Pairing]) -> None:
    """Bring together, across samples, each population that the reference lacks or fits badly."""
    doubted = doubted_populations(pairings, MIN_CELLS)
    populations = [population for population in doubted if population.kind in ("new", "uncertain")]
    if not populations:
        return
    is_older = "sgw_version" not in pairings[0].params  # an earlier release's result must come out as it did
    if is_older:
        numbers = np.array([population.number for population in populations])
    else:  # a population may be new in one sample, and uncertain in another
        samples = np.array([id(population.pairing) for population in populations])
        numbers = same_across_samples(distances_between(populations, pairings), samples)
    for number in np.flatnonzero(np.bincount(numbers) > 1):
        members = [populations[index] for index in np.flatnonzero(numbers == number)]
        targets = [(embeddings[member.pairing.second.side.argument], member.rows) for member in members]
        points = [embedding[rows] for embedding, rows in targets]
        for _ in range(1 if is_older else N_STEPS):
            points = brought_together(points if is_older else at_one_spread(points))
        for (embedding, rows), moved in zip(targets, points, strict=True):
            embedding[rows] = moved
