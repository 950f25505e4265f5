"""The joint embedding of a stored alignment."""

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._input.sides import FEWEST_CELLS
from sgw._method.batches.joint import brought_together
from sgw._method.batches.novel import relative_squares
from sgw._workflows.amid import amid_matches
from sgw._workflows.populations import Population, doubted_populations

Embeddings = dict[str, np.ndarray]
# Two new populations are the same up to a relative square of 1. An uncertain one was drawn to the reference.
CLOSE_CALL = 2


def joint_embeddings(pairings: list[_store.Pairing], objects: dict[str, AnnData]) -> Embeddings:
    """Return the embedding of each object, by its argument."""
    first, ends = pairings[0].first, _store.sides_of(pairings)
    if (placed := pairings[0].second.embedding) is None:
        return amid_matches(pairings, objects)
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
    for end in ends:
        if (placed := end.embedding) is not None:
            embeddings[end.side.argument][end.side.rows] = placed
    if len(pairings) > 1 and not first.is_pool:
        _gather(embeddings, pairings)
    return embeddings


def _gather(embeddings: Embeddings, pairings: list[_store.Pairing]) -> None:
    """Bring together, across samples, each population that the reference lacks or fits badly."""
    found = doubted_populations(pairings, FEWEST_CELLS)
    found = [population for population in found if population.kind in ("new", "uncertain")]
    if not found:
        return
    sides = [population.pairing.second.side for population in found]
    rows = [side.rows[population.cells] for side, population in zip(sides, found, strict=True)]
    points = [embeddings[side.argument][cells] for side, cells in zip(sides, rows, strict=True)]
    first = pairings[0].first
    reference = embeddings[first.side.argument][first.side.rows]
    axes = np.flatnonzero(reference.any(axis=0))  # not the one that lifts new cells
    centres = np.array([cells[:, axes].mean(axis=0) for cells in points])
    numbers = _with_close_calls(found, relative_squares(centres, reference[:, axes]))
    for number in np.flatnonzero(np.bincount(numbers) > 1):
        members = np.flatnonzero(numbers == number)
        for index, moved in zip(members, brought_together([points[index] for index in members]), strict=True):
            embeddings[sides[index].argument][rows[index]] = moved


def _with_close_calls(found: list[Population], squares: np.ndarray) -> np.ndarray:
    """Give one number to a population that is new in some samples and uncertain in others."""
    numbers = np.array([population.number for population in found])
    samples = np.array([id(population.pairing) for population in found])
    is_new = np.array([population.kind == "new" for population in found])
    is_free = ~is_new
    for number in np.unique(numbers[is_new]):
        is_member = numbers == number
        distances = squares[is_member].mean(axis=0)
        for sample in np.setdiff1d(samples, samples[is_member]):
            candidates = np.flatnonzero(is_free & (samples == sample) & (distances < CLOSE_CALL))
            if len(candidates):
                chosen = candidates[distances[candidates].argmin()]
                numbers[chosen], is_free[chosen] = number, False
    return numbers
