"""The new and uncertain populations of stored alignments, and the source cells nearest to unmatched ones."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sgw import _store
from sgw._input.order import places_in
from sgw._method.batches.novel import NEVER, populations, relative_squares, same_across_samples
from sgw._method.geometry.neighbors import nearest
from sgw._runtime.csr import by_rows, placed, row_normalised
from sgw._settings import current
from sgw._workflows.recurrence import gain_distances

N_GUESSED = 15  # stored results must give the guesses that they gave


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
    found: dict[int, list[Population]] = {}
    for population in populations:
        found.setdefault(id(population.pairing), []).append(population)
    return found


def largest_of_each(populations: Iterable[Population]) -> dict[int, Population]:
    """Return for each number the population of the sample that has most cells of it."""
    return {found.number: found for found in sorted(populations, key=lambda found: len(found.cells))}


def doubted_populations(pairings: list[_store.Pairing], fewest: int) -> list[Population]:
    """List the populations of the second sides, sample by sample. New ones lead, the largest first."""
    by_sample = [_within(pairing, fewest) for pairing in pairings]
    found = [population for populations in by_sample for population in populations]
    if len(pairings) == 1 or not found:
        return found
    samples = np.repeat(np.arange(len(pairings)), list(map(len, by_sample)))
    is_new, numbers = np.array([population.kind == "new" for population in found]), np.full(len(found), -1)
    distances = distances_between(found, pairings)
    # New populations are numbered among themselves, lest an uncertain fringe take the place of one.
    for group in filter(len, (np.flatnonzero(is_new), np.flatnonzero(~is_new))):
        numbers[group] = (
            numbers.max() + 1 + same_across_samples(distances[np.ix_(group, group)], samples[group])
        )
    return [
        replace(population, number=int(number)) for population, number in zip(found, numbers, strict=True)
    ]


def _within(pairing: _store.Pairing, fewest: int) -> list[Population]:
    end, numbers = pairing.second, pairing.second.populations
    if numbers is None:
        unmatched = enumerate(_unmatched(pairing, fewest))
        return [Population(pairing, cells, "new", f"new {number}", number) for number, cells in unmatched]
    kinds, names = (
        _store.population_kinds(end.record, end.slot),
        _store.population_names(end.record, end.slot),
    )
    sizes = np.bincount(numbers + 1)[1:]
    return [
        Population(pairing, np.flatnonzero(numbers == number), kinds[number], names[number], int(number))
        for number in np.flatnonzero(sizes >= fewest)
    ]


def _unmatched(pairing: _store.Pairing, fewest: int) -> list[np.ndarray]:
    """Group the unmatched cells of a result that holds no populations."""
    end = pairing.second.whole()  # cells that were removed since still hold the landmarks
    is_unmatched = ~_store.Pairing(pairing.first, end).is_matched & end.points.any(axis=1)
    groups = populations(end.points, end.landmarks, is_unmatched, fewest, current())
    remaining = (places_in(pairing.second.cells, cells) for cells in groups)
    return [np.sort(places[places >= 0]) for places in remaining if (places >= 0).sum() >= fewest]


def distances_between(found: list[Population], pairings: list[_store.Pairing]) -> np.ndarray:
    """Return populations x populations, under 1 where two are the same: by features, or else by place."""
    first = pairings[0].first
    if not first.is_pool:
        members = []
        for together in by_pairing(found).values():
            pairing = together[0].pairing
            nearest_cells = np.ravel((guesses(pairing) + pairing.plan.T).argmax(axis=1))
            members += [
                (pairing, population.cells, nearest_cells[population.cells]) for population in together
            ]
        if (distances := gain_distances(members, current())) is not None:
            return distances
    spaces, reference = {id(pairing): pairing.second.points_in_common for pairing in pairings}, first.points
    if first.kind == "mapped" and first.is_first:
        frame = _store.fixed_frame([pairing.first for pairing in pairings])
        if frame is not None:  # its last column only lifts new cells
            spaces = {id(pairing): np.asarray(pairing.second.embedding)[:, :-1] for pairing in pairings}
            reference = frame[first.side.rows, :-1]
    if not first.is_first or any(space is None for space in spaces.values()):
        return np.full((len(found), len(found)), NEVER)
    centres = [
        np.asarray(spaces[id(population.pairing)])[population.cells].mean(axis=0) for population in found
    ]
    return relative_squares(np.array(centres), reference)


def guesses(pairing: _store.Pairing) -> sparse.csr_matrix:
    """Weigh each unmatched cell's nearest in the learned space, or its nearest matched cell's matches."""
    lost, shape = np.flatnonzero(~pairing.is_matched), pairing.plan.shape[::-1]
    if not len(lost) or not shape[1] or (pairing.metric is None and len(lost) == shape[0]):
        return sparse.csr_matrix(shape)
    if (metric := pairing.metric) is not None:
        rows = nearest(pairing.second.points_in(metric)[lost], pairing.first.points_in(metric), N_GUESSED)[0]
        weights = by_rows(np.sort(rows, axis=1), 1 / rows.shape[1], shape[1])
    else:
        points, matched = pairing.second.points, np.flatnonzero(pairing.is_matched)
        weights = row_normalised(pairing.plan.T)[matched[nearest(points[lost], points[matched], 1)[0][:, 0]]]
    return placed(weights, lost, np.arange(shape[1]), shape)
