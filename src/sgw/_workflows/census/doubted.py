"""Describe each new or uncertain population: its nearest type, and the features that set it apart."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from sgw import _store
from sgw._method.geometry.neighbors import nearest
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.chunks import thinned
from sgw._runtime.csr import row_normalised
from sgw._runtime.progress import reporting
from sgw._settings import Settings
from sgw._workflows.census.contrast import Contrast
from sgw._workflows.census.groups import Groups, by_first_side
from sgw._workflows.features import CommonFeatures, SideFeatures
from sgw._workflows.populations import Population, by_pairing, doubted_populations, guesses

MATCHES_AVERAGED, FEWEST_ALIKE = 3_000, 10


@dataclass(frozen=True)
class Description:
    """What a new or uncertain population is like."""

    population: Population
    nearest: str | None  # the group that is most like it
    bounds: np.ndarray | None  # of that group, along a course
    contrast: Contrast


class _Cells(NamedTuple):
    """A population and the cells that it is compared with, by their places within their sides."""

    members: np.ndarray
    alike: np.ndarray  # the query's other cells that match the nearest type
    unlike: np.ndarray  # and those that match another
    nearest_type: np.ndarray  # of the reference
    other_types: np.ndarray  # of the reference

    @property
    def in_query(self) -> list[np.ndarray]:
        return [self.members, self.alike, self.unlike]

    @property
    def in_reference(self) -> list[np.ndarray]:
        return [self.nearest_type, self.other_types]


@reporting("Describing populations")
def describe_all(
    pairings: list[_store.Pairing], groupby: Any, fewest: int, settings: Settings
) -> list[Description]:
    """Describe the new and uncertain populations of each second side, of at least `fewest` cells."""
    descriptions = []
    with one_blas_thread():
        stored = by_pairing(doubted_populations(pairings, fewest))
        for together in by_first_side(pairings):
            groups = None if groupby is None else Groups.of(together, groupby)
            descriptions += describe(
                [found for pairing in together for found in stored.get(id(pairing), [])], groups, settings
            )
    return descriptions


def describe(populations: list[Population], groups: Groups | None, settings: Settings) -> list[Description]:
    """Describe populations, pairing by pairing. Without `groups`, the nearest cells stand for a type."""
    found = {}
    for together in by_pairing(populations).values():
        pairing = together[0].pairing
        codes, cells = zip(*_surroundings(pairing, together, groups), strict=True)
        for population, code, contrast in zip(
            together, codes, _contrasts(pairing, list(cells), settings), strict=True
        ):
            label, bounds = (None, None) if groups is None else groups.described(code)
            found[id(population)] = Description(population, label, bounds, contrast)
    return [found[id(population)] for population in populations]


def nearest_group(population: Population, groups: Groups) -> int:
    """Return the code of the group that is most like a population, or -1."""
    return _surroundings(population.pairing, [population], groups)[0][0]


def _surroundings(
    pairing: _store.Pairing, populations: list[Population], groups: Groups | None
) -> list[tuple[int, _Cells]]:
    """Find the group nearest to each population. For a new branch of a course, that is where it leaves."""
    rows = pairing.first.side.rows
    codes = np.full(len(rows), -1) if groups is None else groups.labels.codes[rows].astype(int)
    matches, is_matched = row_normalised(pairing.plan.T), pairing.is_matched
    guessed = None if groups is not None and groups.is_course else guesses(pairing)
    found = []
    for members in (population.cells for population in populations):
        if is_matched[members].any():
            weights = matches[members].sum(axis=0).A1
        elif guessed is None:
            weights = matches[_touching(pairing, members)].sum(axis=0).A1
        else:
            weights = guessed[members].sum(axis=0).A1
        code = int(np.bincount(codes + 1, weights * (codes >= 0)).argmax()) - 1
        of_type = codes == code if code >= 0 else weights > 0
        alike = np.setdiff1d(np.flatnonzero(matches @ of_type > 0.5), members)
        unlike = np.setdiff1d(np.flatnonzero(is_matched), np.r_[members, alike])
        sets = members, alike, unlike, np.flatnonzero(of_type), np.flatnonzero(~of_type)
        found.append((code, _Cells(*map(thinned, sets))))
    return found


def _touching(pairing: _store.Pairing, branch: np.ndarray) -> np.ndarray:
    """Return the matched cells that are nearest to a branch."""
    points, matched = pairing.second.points, np.flatnonzero(pairing.is_matched)
    if not len(matched):
        return matched
    neighbors, distances = nearest(points[branch], points[matched], 1)
    return matched[neighbors[distances <= np.quantile(distances, 0.25)]]


@dataclass(frozen=True)
class _Values:
    """Some cells of a side on the log scale, read once."""

    places: np.ndarray  # sorted
    values: sparse.csr_matrix

    @classmethod
    def of(cls, features: CommonFeatures, end: _store.End, sets: list[np.ndarray]) -> Self:
        places = np.unique(np.concatenate(sets))
        return cls(places, features.read([replace(end.side, rows=end.side.rows[places])])[0])

    def mean(self, places: np.ndarray) -> np.ndarray:
        counts = np.bincount(np.searchsorted(self.places, places), minlength=len(self.places))
        return self.values.T @ counts / max(len(places), 1)


def _contrasts(pairing: _store.Pairing, populations: list[_Cells], settings: Settings) -> list[Contrast]:
    """Compare populations over all features that the query has measured."""
    argument, common = pairing.second.side.argument, CommonFeatures.of([pairing], settings)
    measured = SideFeatures.of(pairing.second) if common is None else common.objects[argument]
    if measured is None:
        return [Contrast.empty()] * len(populations)
    matched = thinned(np.flatnonzero(pairing.is_matched), MATCHES_AVERAGED)
    partners = pairing.best_matches(matched)
    in_query = [matched, *(cells for population in populations for cells in population.in_query)]
    query = _Values.of(common or CommonFeatures({argument: measured}), pairing.second, in_query)
    reference = None
    if common is not None:
        in_reference = [partners, *(cells for population in populations for cells in population.in_reference)]
        reference = _Values.of(common, pairing.first, in_reference)
    namings, is_listed = _names_of_all(measured, common, argument)

    def in_reference_mean(cells: np.ndarray) -> np.ndarray:
        """Return a mean of the reference at the query's columns, with NaN where there is none."""
        means = np.full(len(is_listed), np.nan)
        if common is not None and reference is not None and len(cells):
            columns = common.objects[pairing.first.side.argument].columns
            means[measured.columns] = reference.mean(cells)[columns]
        return means

    def contrast(cells: _Cells) -> Contrast:
        means, of_type = query.mean(cells.members), in_reference_mean(cells.nearest_type)
        has_alike, can_compare = len(cells.alike) >= FEWEST_ALIKE, not np.isnan(of_type).all()
        # Each rise is measured within its own side as far as possible, which leaves the batch effect out.
        of_others = in_reference_mean(cells.other_types)
        background = query.mean(cells.unlike) if len(cells.unlike) >= FEWEST_ALIKE else of_others
        rises, label_rises = means - background, of_type - of_others
        if has_alike and np.isnan(label_rises).all():
            label_rises = query.mean(cells.alike) - background
        # The sample's own cells of the nearest type have its batch effect, so they are the best comparison.
        if has_alike or not can_compare:
            differences = means - query.mean(cells.alike if has_alike else matched)
        else:
            plain = means - of_type
            if pairing.is_matched[cells.members].any():  # it would bias the batch effect's estimate
                corrected = rises - label_rises
            else:
                corrected = plain - (query.mean(matched) - in_reference_mean(partners))
            corrected = np.where(np.isnan(corrected), plain, corrected)  # nothing else may have matched
            # A feature that is off in both has no batch effect to subtract, so the lesser difference counts.
            differences = np.median([plain, corrected, 0 * plain], axis=0)
        columns = differences, np.column_stack([means, np.nan * means]), rises, label_rises
        return Contrast([names[is_listed] for names in namings], *(values[is_listed] for values in columns))

    return list(map(contrast, populations))


def _names_of_all(
    measured: SideFeatures, common: CommonFeatures | None, argument: str
) -> tuple[list[pd.Index], np.ndarray]:
    """Name all the query's features, and mark those to list: only genes, if only genes were paired."""
    every = replace(measured, columns=np.arange(len(measured.table.var)))
    namings = CommonFeatures({argument: every}).namings(argument)
    if common is not None:
        shown = namings[0].to_numpy(object, copy=True)
        shown[measured.columns] = common.namings(argument)[0]
        namings = [pd.Index(shown), *namings]
    is_gene = measured.table.is_gene
    if is_gene is not None and is_gene[measured.columns].all():
        return namings, is_gene
    return namings, np.ones(len(every.columns), bool)
