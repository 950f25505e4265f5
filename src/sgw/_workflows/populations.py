"""The new and uncertain populations of stored alignments, and the source cells nearest to unmatched ones."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse

from sgw import _store
from sgw._input.order import places_in
from sgw._method.batches import novel
from sgw._method.geometry.neighbors import nearest
from sgw._runtime.csr import by_rows, placed, row_normalised
from sgw._settings import current
from sgw._workflows.recurrence import LocatedPopulation, gain_distances

N_GUESS_NEIGHBORS = 15  # fixed, so that stored results keep giving the same guesses


@dataclass(frozen=True)
class Population:
    """Cells of a pairing's second side that lie together, and are not plainly matched."""

    pairing: _store.Pairing
    cells: np.ndarray  # among the side's rows
    kind: str  # "new", "uncertain", "doublets" or "shallow"
    name: str  # as in `.obs`
    number: int  # shared with the same population in other samples

    @property
    def rows(self) -> np.ndarray:
        """Its rows in the object, including the cells of a large reference that its members stand for."""
        end = self.pairing.second
        if not len(end.bystanders):
            return end.side.rows[self.cells]
        return np.flatnonzero(np.isin(_store.hosts_of(end), self.cells))

    @property
    def novelty(self) -> float:
        """The mean over its cells."""
        return float(self.pairing.second.novelty[self.cells].mean())

    def title(self, nearest: str | None) -> str:
        """Return a name that tells it from the types of the reference, and from all other populations."""
        return f"{self.kind} {self.number}" + ("" if nearest is None else f", near {nearest}")


def by_pairing(populations: list[Population]) -> dict[int, list[Population]]:
    """Gather populations by the `id` of their pairing."""
    by_id: dict[int, list[Population]] = {}
    for population in populations:
        by_id.setdefault(id(population.pairing), []).append(population)
    return by_id


def largest_of_each(populations: Iterable[Population]) -> dict[int, Population]:
    """Return for each number the population of the sample that has most cells of it."""
    by_size = sorted(populations, key=lambda population: len(population.cells))
    return {population.number: population for population in by_size}


def doubted_populations(pairings: list[_store.Pairing], min_cells: int) -> list[Population]:
    """List the populations of the second sides, sample by sample. New ones lead, the largest first."""
    by_sample = [_populations_of_side(pairing, min_cells) for pairing in pairings]
    populations = list(chain.from_iterable(by_sample))
    if len(pairings) == 1 or not populations:
        return populations
    samples = np.repeat(np.arange(len(pairings)), list(map(len, by_sample)))
    is_new = np.array([population.kind == "new" for population in populations])
    distances = distances_between(populations, pairings)
    numbers = np.full(len(populations), -1)
    # New populations are numbered among themselves, so that an uncertain fringe cannot take the place of one.
    for subset in (np.flatnonzero(is_new), np.flatnonzero(~is_new)):
        if len(subset):
            clusters = novel.same_across_samples(distances[np.ix_(subset, subset)], samples[subset])
            numbers[subset] = numbers.max() + 1 + clusters
    numbered = zip(populations, numbers, strict=True)
    return [replace(population, number=int(number)) for population, number in numbered]


def _populations_of_side(pairing: _store.Pairing, min_cells: int) -> list[Population]:
    end = pairing.second
    numbers = end.populations
    if numbers is None:
        return [
            Population(pairing, cells, kind="new", name=f"new {number}", number=number)
            for number, cells in enumerate(_cluster_unmatched(pairing, min_cells))
        ]
    kinds = _store.population_kinds(end.record, end.slot)
    names = _store.population_names(end.record, end.slot)
    sizes = np.bincount(numbers + 1)[1:]
    populations = []
    for number in np.flatnonzero(sizes >= min_cells):
        cells = np.flatnonzero(numbers == number)
        populations.append(
            Population(pairing, cells, kind=kinds[number], name=names[number], number=int(number))
        )
    return populations


def _cluster_unmatched(pairing: _store.Pairing, min_cells: int) -> list[np.ndarray]:
    """Group the unmatched cells of a result that holds no populations."""
    end = pairing.second.whole()  # cells that were removed since still hold the landmarks
    is_unmatched = ~_store.Pairing(pairing.first, end).is_matched & end.points.any(axis=1)
    clusters = novel.populations(end.points, end.landmarks, is_unmatched, min_cells, current())
    remaining = (places_in(pairing.second.cells, cells) for cells in clusters)
    return [np.sort(indices[indices >= 0]) for indices in remaining if (indices >= 0).sum() >= min_cells]


def distances_between(populations: list[Population], pairings: list[_store.Pairing]) -> np.ndarray:
    """Return populations x populations, under 1 where two are the same: by features, or else by position."""
    first = pairings[0].first
    if not first.is_pool:
        located = []
        for side_populations in by_pairing(populations).values():
            pairing = side_populations[0].pairing
            nearest_cells = np.ravel((guesses(pairing) + pairing.plan.T).argmax(axis=1))
            for population in side_populations:
                located.append(LocatedPopulation(pairing, population.cells, nearest_cells[population.cells]))
        if (distances := gain_distances(located, current())) is not None:
            return distances
    spaces = {id(pairing): pairing.second.points_in_common for pairing in pairings}
    reference = first.points
    if first.kind == "mapped" and first.was_stored_first:
        frame = _store.fixed_frame([pairing.first for pairing in pairings])
        if frame is not None:  # its last column only lifts new cells
            spaces = {id(pairing): np.asarray(pairing.second.embedding)[:, :-1] for pairing in pairings}
            reference = frame[first.side.rows, :-1]
    if not first.was_stored_first or any(space is None for space in spaces.values()):
        return np.full((len(populations), len(populations)), novel.UNJOINABLE_DISTANCE)
    centres = [
        np.asarray(spaces[id(population.pairing)])[population.cells].mean(axis=0)
        for population in populations
    ]
    return novel.relative_squares(np.array(centres), reference)


def guesses(pairing: _store.Pairing) -> sparse.csr_matrix:
    """Return second x first side's cells: weights that stand in for the matches of each unmatched cell.

    They are its nearest cells in the learned space or, without one, its nearest matched cell's matches.
    """
    unmatched = np.flatnonzero(~pairing.is_matched)
    n_first, n_second = pairing.plan.shape
    if not len(unmatched) or not n_first or (pairing.metric is None and len(unmatched) == n_second):
        return sparse.csr_matrix((n_second, n_first))
    if (metric := pairing.metric) is not None:
        neighbors = nearest(
            pairing.second.points_in(metric)[unmatched], pairing.first.points_in(metric), N_GUESS_NEIGHBORS
        )[0]
        weights = by_rows(np.sort(neighbors, axis=1), 1 / neighbors.shape[1], n_first)
    else:
        points, matched = pairing.second.points, np.flatnonzero(pairing.is_matched)
        nearest_matched = matched[nearest(points[unmatched], points[matched], 1)[0][:, 0]]
        weights = row_normalised(pairing.plan.T)[nearest_matched]
    return placed(weights, unmatched, np.arange(n_first), (n_second, n_first))
