"""The unmatched populations of stored alignments, and the source cells nearest to unmatched ones."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sgw import _store
from sgw._method.batches.novel import populations, same_across_samples
from sgw._method.geometry.neighbors import nearest
from sgw._runtime.csr import by_rows, placed, row_normalised
from sgw._settings import current

N_GUESSED = 15  # stored results must give the guesses that they gave


@dataclass(frozen=True)
class Population:
    """Unmatched cells of a pairing's second side that lie together."""

    pairing: _store.Pairing
    cells: np.ndarray  # among the side's rows
    number: int  # shared with the same population in other samples


def unmatched_populations(pairings: list[_store.Pairing], fewest: int) -> list[Population]:
    """List the populations of the second sides, sample by sample and the largest first."""
    found = [(index, cells) for index, own in enumerate(pairings) for cells in _within(own, fewest)]
    numbers = range(len(found)) if len(pairings) == 1 or not found else _numbers(pairings, found)
    return [
        Population(pairings[index], cells, int(number))
        for (index, cells), number in zip(found, numbers, strict=True)
    ]


def _within(pairing: _store.Pairing, fewest: int) -> list[np.ndarray]:
    end = pairing.second.whole()  # cells that were removed since still hold the landmarks
    is_unmatched, places = ~_store.Pairing(pairing.first, end).is_matched, np.full(end.n_aligned, -1)
    places[pairing.second.cells] = np.arange(len(pairing.second.cells))
    found = (
        places[own]
        for own in populations(
            end.points, end.landmarks, is_unmatched & end.points.any(axis=1), fewest, current()
        )
    )
    return [np.sort(own[own >= 0]) for own in found if (own >= 0).sum() >= fewest]


def _numbers(pairings: list[_store.Pairing], found: list[tuple[int, np.ndarray]]) -> Iterable[int]:
    """Tell which populations are the same, if the samples lie in one space."""
    first = pairings[0].first
    if pairings[0].as_aligned() is not pairings[0]:
        return range(len(found))
    spaces = [
        own.second.embedding[:, :-1] if first.is_mapped else own.second.points_in_common for own in pairings
    ]
    if any(own is None for own in spaces):
        return range(len(found))
    reference = first.points
    if first.is_mapped:
        if (frame := _store.fixed_frame([own.first for own in pairings])) is None:
            return range(len(found))
        reference = frame[first.side.rows, :-1]
    centres = np.array([np.asarray(spaces[index])[cells].mean(axis=0) for index, cells in found])
    return same_across_samples(centres, np.array([index for index, _ in found]), reference)


def guesses(pairing: _store.Pairing) -> sparse.csr_matrix:
    """Weigh each unmatched cell's nearest in the learned space, or its nearest matched cell's matches."""
    lost, shape = np.flatnonzero(~pairing.is_matched), pairing.plan.shape[::-1]
    if not len(lost) or not shape[1] or (pairing.frame is None and len(lost) == shape[0]):
        return sparse.csr_matrix(shape)
    if (frame := pairing.frame) is not None:
        rows = nearest(pairing.second.points_in(frame)[lost], pairing.first.points_in(frame), N_GUESSED)[0]
        weights = by_rows(np.sort(rows, axis=1), 1 / rows.shape[1], shape[1])
    else:
        points, matched = pairing.second.points, np.flatnonzero(pairing.is_matched)
        weights = row_normalised(pairing.plan.T)[matched[nearest(points[lost], points[matched], 1)[0][:, 0]]]
    return placed(weights, lost, np.arange(shape[1]), shape)
