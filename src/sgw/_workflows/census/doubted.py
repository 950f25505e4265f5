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

N_MATCHES_AVERAGED = 3_000  # matched cells, for the mean of the query and the batch effect
MIN_CELLS_COMPARED = 10  # for a set of the query's cells to serve as a baseline
TOUCHING_QUANTILE = 0.25  # the share of a branch, nearest to the matched cells, that shows where it leaves


@dataclass(frozen=True)
class Description:
    """What a new or uncertain population is like."""

    population: Population
    nearest: str | None  # the group that is most like it
    bounds: np.ndarray | None  # of that group, along a course
    contrast: Contrast


class _Surroundings(NamedTuple):
    """A population and the cells that it is compared with, as indices within their sides."""

    nearest_code: int  # of the group that is most like it, or -1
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
    pairings: list[_store.Pairing], groupby: Any, min_cells: int, settings: Settings
) -> list[Description]:
    """Describe the new and uncertain populations of each second side, of at least `min_cells` cells."""
    descriptions = []
    with one_blas_thread():
        populations_by_pairing = by_pairing(doubted_populations(pairings, min_cells))
        for reference_pairings in by_first_side(pairings):
            groups = None if groupby is None else Groups.of(reference_pairings, groupby)
            for pairing in reference_pairings:
                descriptions += describe(populations_by_pairing.get(id(pairing), []), groups, settings)
    return descriptions


def describe(populations: list[Population], groups: Groups | None, settings: Settings) -> list[Description]:
    """Describe populations, pairing by pairing. Without `groups`, the nearest cells stand for a type."""
    descriptions = {}
    for side_populations in by_pairing(populations).values():
        pairing = side_populations[0].pairing
        surroundings = _surroundings(pairing, side_populations, groups)
        contrasts = _contrasts(pairing, surroundings, settings)
        for population, cells, contrast in zip(side_populations, surroundings, contrasts, strict=True):
            label, bounds = (None, None) if groups is None else groups.name_and_bounds(cells.nearest_code)
            descriptions[id(population)] = Description(population, label, bounds, contrast)
    return [descriptions[id(population)] for population in populations]


def nearest_group(population: Population, groups: Groups) -> int:
    """Return the code of the group that is most like a population, or -1."""
    return _surroundings(population.pairing, [population], groups)[0].nearest_code


def _surroundings(
    pairing: _store.Pairing, populations: list[Population], groups: Groups | None
) -> list[_Surroundings]:
    """Find the group nearest to each population. For a new branch of a course, that is where it leaves."""
    rows = pairing.first.side.rows
    codes = np.full(len(rows), -1) if groups is None else groups.labels.codes[rows].astype(int)
    matches = row_normalised(pairing.plan.T)  # query x reference
    is_matched = pairing.is_matched
    guessed = None if groups is not None and groups.is_course else guesses(pairing)
    surroundings = []
    for members in (population.cells for population in populations):
        # Weigh the reference's cells by how much of the population points to them.
        if is_matched[members].any():
            weights = matches[members].sum(axis=0).A1
        elif guessed is None:
            weights = matches[_touching(pairing, members)].sum(axis=0).A1
        else:
            weights = guessed[members].sum(axis=0).A1
        code = int(np.bincount(codes + 1, weights * (codes >= 0)).argmax()) - 1
        is_of_type = codes == code if code >= 0 else weights > 0
        alike = np.setdiff1d(np.flatnonzero(matches @ is_of_type > 0.5), members)
        unlike = np.setdiff1d(np.flatnonzero(is_matched), np.r_[members, alike])
        surroundings.append(
            _Surroundings(
                nearest_code=code,
                members=thinned(members),
                alike=thinned(alike),
                unlike=thinned(unlike),
                nearest_type=thinned(np.flatnonzero(is_of_type)),
                other_types=thinned(np.flatnonzero(~is_of_type)),
            )
        )
    return surroundings


def _touching(pairing: _store.Pairing, branch: np.ndarray) -> np.ndarray:
    """Return the matched cells that are nearest to a branch."""
    points, matched = pairing.second.points, np.flatnonzero(pairing.is_matched)
    if not len(matched):
        return matched
    neighbors, distances = nearest(points[branch], points[matched], 1)
    return matched[neighbors[distances <= np.quantile(distances, TOUCHING_QUANTILE)]]


@dataclass(frozen=True)
class _Expression:
    """Some cells of a side on the log scale, read once."""

    cells: np.ndarray  # sorted indices within the side
    values: sparse.csr_matrix  # cells x features

    @classmethod
    def of(cls, features: CommonFeatures, end: _store.End, cell_sets: list[np.ndarray]) -> Self:
        cells = np.unique(np.concatenate(cell_sets))
        return cls(cells, features.read([replace(end.side, rows=end.side.rows[cells])])[0])

    def mean(self, cells: np.ndarray) -> np.ndarray:
        multiplicities = np.bincount(np.searchsorted(self.cells, cells), minlength=len(self.cells))
        return self.values.T @ multiplicities / max(len(cells), 1)


def _contrasts(
    pairing: _store.Pairing, surroundings: list[_Surroundings], settings: Settings
) -> list[Contrast]:
    """Compare populations over all features that the query has measured."""
    argument = pairing.second.side.argument
    common = CommonFeatures.of([pairing], settings)
    measured = SideFeatures.of(pairing.second) if common is None else common.objects[argument]
    if measured is None:
        return [Contrast.empty()] * len(surroundings)
    matched = thinned(np.flatnonzero(pairing.is_matched), N_MATCHES_AVERAGED)
    partners = pairing.best_matches(matched)
    in_query = [matched, *(cells for population in surroundings for cells in population.in_query)]
    query = _Expression.of(common or CommonFeatures({argument: measured}), pairing.second, in_query)
    reference = None
    if common is not None:
        in_reference = [
            partners,
            *(cells for population in surroundings for cells in population.in_reference),
        ]
        reference = _Expression.of(common, pairing.first, in_reference)
    namings, is_listed = _names_of_all(measured, common, argument)

    def reference_mean(cells: np.ndarray) -> np.ndarray:
        """Return a mean of the reference at the query's columns, with NaN where there is none."""
        means = np.full(len(is_listed), np.nan)
        if common is not None and reference is not None and len(cells):
            columns = common.objects[pairing.first.side.argument].columns
            means[measured.columns] = reference.mean(cells)[columns]
        return means

    def contrast(cells: _Surroundings) -> Contrast:
        means = query.mean(cells.members)
        type_means = reference_mean(cells.nearest_type)
        has_alike = len(cells.alike) >= MIN_CELLS_COMPARED
        has_type_means = not np.isnan(type_means).all()
        # Each rise is measured within its own side as far as possible, which leaves the batch effect out.
        other_means = reference_mean(cells.other_types)
        background = query.mean(cells.unlike) if len(cells.unlike) >= MIN_CELLS_COMPARED else other_means
        rises = means - background
        label_rises = type_means - other_means
        if has_alike and np.isnan(label_rises).all():
            label_rises = query.mean(cells.alike) - background
        # The sample's own cells of the nearest type have its batch effect, so they are the best comparison.
        if has_alike or not has_type_means:
            differences = means - query.mean(cells.alike if has_alike else matched)
        else:
            raw = means - type_means
            if pairing.is_matched[cells.members].any():  # they would bias the batch effect's estimate
                corrected = rises - label_rises
            else:
                corrected = raw - (query.mean(matched) - reference_mean(partners))
            corrected = np.where(np.isnan(corrected), raw, corrected)  # nothing else may have matched
            # A feature that is off in both has no batch effect to subtract, so the lesser difference counts.
            differences = np.median([raw, corrected, 0 * raw], axis=0)
        return Contrast(
            namings=[names[is_listed] for names in namings],
            differences=differences[is_listed],
            means=np.column_stack([means, np.nan * means])[is_listed],
            rises=rises[is_listed],
            label_rises=label_rises[is_listed],
        )

    return list(map(contrast, surroundings))


def _names_of_all(
    measured: SideFeatures, common: CommonFeatures | None, argument: str
) -> tuple[list[pd.Index], np.ndarray]:
    """Name all the query's features, and mark those to list: only genes, if only genes were paired."""
    all_features = replace(measured, columns=np.arange(len(measured.table.var)))
    namings = CommonFeatures({argument: all_features}).namings(argument)
    if common is not None:
        shown = namings[0].to_numpy(object, copy=True)
        shown[measured.columns] = common.namings(argument)[0]
        namings = [pd.Index(shown), *namings]
    is_gene = measured.table.is_gene
    if is_gene is not None and is_gene[measured.columns].all():
        return namings, is_gene
    return namings, np.ones(len(all_features.columns), bool)
