"""List every cell of an alignment with the group and the population that it counts in.

    The sides are                     A cell's group is             Its population is
    a reference and its queries       a vote's, in a query          the one that `align` stored
    batches without a reference       its own, or else a vote's     the one that `align` stored
    one object's, taken as a cohort   its own, or else a vote's     one of cells that have no label

Batches are taken as a cohort to compare conditions and, if none is the reference, to sum their counts.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from sgw import _store
from sgw._input.labels import is_placeholder, read_complete
from sgw._input.sides import Side
from sgw._runtime.warnings import warn
from sgw._settings import Settings
from sgw._workflows.census.ends import beyond_the_ends
from sgw._workflows.census.groups import Groups, all_rows, in_timed_batches, is_one_object, matched_anew
from sgw._workflows.census.votes import vote, with_itself
from sgw._workflows.populations import Population, by_pairing, doubted_populations

# The columns of the table of cells, with what they hold for a cell of which nothing is known.
COLUMNS = {
    "side": -1,  # its place in `Roster.sides`
    "row": -1,  # in its object
    "group": -1,  # by its own label, or by the one that `transfer` gives it
    "size": 1.0,  # how many cells it stands for in that group: over 1 in an exported reference
    "voted": -1,  # the group that it counts for in shares, see `votes`
    "weight": 0.0,  # its weight in those shares
    "hosted": 1.0,  # a factor on that weight: how many atlas cells it represents in an exported reference
    "confidence": np.nan,
    "novelty": np.nan,
    "population": -1,  # the number of its new or uncertain population
    "is_apart": False,  # whether it is in one, and unmatched
}


@dataclass(frozen=True)
class Roster:
    """The cells of pairings that have the same first side."""

    pairings: list[_store.Pairing]
    groups: Groups
    sides: list[Side]  # each pairing's second, and then the first
    cells: pd.DataFrame  # with `COLUMNS`, side by side. A pool within the object has no cells of its own.
    populations: list[Population]
    has_own_labels: bool  # whether the queries' cells count under labels of their own

    @classmethod
    def of(
        cls,
        pairings: list[_store.Pairing],
        groupby: Any,
        fewest: int,
        key: str,
        stored_populations: list[Population],
        as_cohort: bool,
        settings: Settings,
    ) -> Self:
        """Label the cells. `fewest` is the size of the smallest population, if they are found anew."""
        first = pairings[0].first
        as_cohort = as_cohort and is_one_object(pairings)
        has_own_labels = as_cohort or (first.is_pool and is_one_object(pairings))
        groups = Groups.of(pairings, groupby, over_all_cells=has_own_labels)
        if (groups.codes[all_rows(first)] < 0).all():
            raise ValueError(
                f"`groupby`: the reference has only missing values in {groupby!r}. Pass another column, or "
                "make the labelled cells the reference."
            )
        if has_own_labels:
            _warn_of_placeholders(groups, groupby, settings)
        ends = [*(pairing.second for pairing in pairings), first]
        sides = [replace(end.side, rows=all_rows(end)) for end in ends]
        sheet = _Sheet(sides)
        for index in range(len(sides))[::-1]:  # a pool's cells are then claimed by their batches
            sheet.fill(sides[index], side=index, row=sides[index].rows)
        for end in ends[:-1]:
            sheet.fill_by_hosts(end, novelty=end.novelty)

        voting = _voting_pairings(pairings, groups, has_own_labels, key, settings)
        _fill_votes(sheet, voting, groups, settings)
        _fill_labels(sheet, voting, groups, sides if has_own_labels else sides[-1:], has_own_labels, settings)
        _count_the_atlas(sheet, first, groups, groupby)
        if as_cohort:
            found = doubted_populations(voting, fewest)
            populations = [cells for cells in found if np.mean(groups.labels.codes[cells.rows] < 0) > 0.5]
        else:
            held = set(map(id, pairings))
            populations = [cells for cells in stored_populations if id(cells.pairing) in held]
        _fill_populations(sheet, populations)
        cells = pd.DataFrame(sheet.columns).query("side >= 0").sort_values("side", kind="stable")
        return cls(pairings, groups, sides, cells.reset_index(drop=True), populations, has_own_labels)

    @property
    def is_reference(self) -> np.ndarray:
        """Mark the cells of the first side."""
        return self.cells["side"].to_numpy() == len(self.pairings)

    def by_object(self, cells: pd.DataFrame) -> list[tuple[Side, pd.DataFrame]]:
        """Divide some cells by the object that they are in. The reference's come first."""
        objects = {side.argument: side.adata for side in (self.sides[-1], *self.sides)}
        arguments = list(objects)
        places = pd.Index(arguments, dtype=object).get_indexer([side.argument for side in self.sides])
        return [
            (Side(objects[arguments[place]], part["row"].to_numpy(), arguments[place]), part)
            for place, part in cells.groupby(places[cells["side"]])
        ]

    def column(self, key: Any, argument: str, cells: pd.DataFrame) -> pd.Series:
        """Return a column of `.obs` for some cells, none of which may lack a value, as labels."""
        parts = [
            pd.Series(read_complete(side, key, argument), part.index) for side, part in self.by_object(cells)
        ]
        labels = pd.api.types.union_categoricals(parts)
        return pd.Series(labels, np.concatenate([part.index for part in parts])).loc[cells.index]


class _Sheet:
    """The `COLUMNS` of the cells of some objects, one object after the other, while they are filled in."""

    def __init__(self, sides: list[Side]) -> None:
        sizes = {side.argument: side.adata.n_obs for side in sides}
        self.starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        self.columns = {name: np.full(sum(sizes.values()), blank) for name, blank in COLUMNS.items()}

    def fill(self, cells: Side, /, **columns: Any) -> None:
        """Write values for the rows of a side."""
        for name, values in columns.items():
            self.columns[name][self.starts[cells.argument] + cells.rows] = values

    def fill_by_hosts(self, end: _store.End, **columns: np.ndarray) -> None:
        """Write values for a side's cells, and for those of a large reference that they stand for."""
        self.fill(end.side, **columns)
        if len(end.bystanders):
            hosts = _store.hosts_of(end)[end.bystanders]
            hosted = replace(end.side, rows=end.bystanders[hosts >= 0])
            self.fill(hosted, **{name: values[hosts[hosts >= 0]] for name, values in columns.items()})


def _warn_of_placeholders(groups: Groups, groupby: Any, settings: Settings) -> None:
    shares = pd.Series(groups.labels).value_counts(normalize=True)
    for name in shares.index[shares > settings.most_placeholders]:
        if not groups.is_course and is_placeholder(name):
            warn(
                f"{shares[name]:.0%} of the cells are {name!r} in {groupby!r}, which counts as a type and "
                "lowers the others' shares. To have those cells labelled, set it to NaN."
            )


def _voting_pairings(
    pairings: list[_store.Pairing], groups: Groups, has_own_labels: bool, key: str, settings: Settings
) -> list[_store.Pairing]:
    """Return the pairings through which cells get a group: none if all have one of their own."""
    first, is_labelled = pairings[0].first, groups.codes >= 0
    if has_own_labels and groups.is_course:
        is_labelled = in_timed_batches(pairings, is_labelled)
    if has_own_labels and is_labelled.all():
        return []
    if not first.is_pool:
        return pairings
    return matched_anew(pairings, is_labelled, key, settings)


def _fill_votes(sheet: _Sheet, voting: list[_store.Pairing], groups: Groups, settings: Settings) -> None:
    for pairing in voting:
        codes, confidences, weights = vote(pairing, groups, settings)
        if groups.times is not None:
            beyond = beyond_the_ends(pairing, groups.times, settings)
            codes = np.where(beyond, len(groups.names) - 2 + (beyond > 0), codes)
            weights = np.where(beyond, 1, weights)
        sheet.fill_by_hosts(pairing.second, group=codes, voted=codes, weight=weights, confidence=confidences)


def _fill_labels(
    sheet: _Sheet,
    voting: list[_store.Pairing],
    groups: Groups,
    labelled: list[Side],
    has_own_labels: bool,
    settings: Settings,
) -> None:
    """Give the cells of the `labelled` sides their own groups, and count them as the others are counted."""
    codes, is_by_vote = groups.codes, True
    if has_own_labels:  # a few cells that lack a label are no reason to count all the others by a vote
        n_voted = np.sum((sheet.columns["group"] >= 0) & (codes < 0))
        is_by_vote = bool(n_voted > settings.most_unlabelled * np.sum(codes >= 0))
    if is_by_vote:
        votes = vote(with_itself(voting[0], settings), groups, settings)
        sheet.fill_by_hosts(voting[0].first, voted=votes.codes, weight=votes.weights)
    # No vote can give a label that the voters lack.
    on_ballot = np.unique(codes[all_rows(voting[0].first)]) if is_by_vote else np.zeros(0, int)
    for side in labelled:
        rows = side.rows[codes[side.rows] >= 0]
        sheet.fill(replace(side, rows=rows), group=codes[rows], confidence=1.0)
        rows = rows[~np.isin(codes[rows], on_ballot)]
        sheet.fill(replace(side, rows=rows), voted=codes[rows], weight=1.0)


def _count_the_atlas(sheet: _Sheet, first: _store.End, groups: Groups, groupby: str) -> None:
    """Let each cell of an exported reference count for those of the atlas that it stands for."""
    adata, rows = first.side.adata, first.side.rows
    weights, sizes = _store.atlas_weights(adata), _store.atlas_sizes(adata, groupby, groups.labels)
    if first.kind == "mapped" and weights is not None and sizes is not None:
        sheet.fill(first.side, size=sizes[rows], hosted=weights[rows])


def _fill_populations(sheet: _Sheet, populations: list[Population]) -> None:
    for together in by_pairing(populations).values():
        pairing = together[0].pairing
        numbers = np.full(len(pairing.second.cells), -1)
        for population in together:
            numbers[population.cells] = population.number
        sheet.fill_by_hosts(pairing.second, population=numbers, is_apart=(numbers >= 0) & ~pairing.is_matched)
