"""List every cell of an alignment with the group and the population that it counts in.

A *group* is a type, or a stretch of a course. A *population* is a cluster of new or uncertain cells.

    The sides are                     A cell's group comes from     Its population is
    a reference and its queries       a vote, in a query            the one that `align` stored
    batches without a reference       its label, or else a vote     the one that `align` stored
    one object's, taken as a cohort   its label, or else a vote     one of mostly unlabelled cells

Batches are taken as a cohort to compare conditions and, if none is the reference, to sum their counts.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from sgw import _store
from sgw._input.labels import is_placeholder, read_complete
from sgw._input.sides import Side
from sgw._runtime.caching import cached_property
from sgw._runtime.warnings import warn
from sgw._settings import Settings
from sgw._workflows.census.ends import beyond_the_ends
from sgw._workflows.census.groups import Groups, all_rows, in_timed_batches, is_one_object, matched_anew
from sgw._workflows.census.votes import vote, with_itself
from sgw._workflows.populations import Population, by_pairing, doubted_populations

# The columns of the table of cells, with what they hold for a cell of which nothing is known.
# `group` and `label_weight` give counts of cells; `voted_group` and the other two weights give shares.
COLUMNS = {
    "side": -1,  # the index of its side in `Roster.sides`
    "row": -1,  # in its object
    "group": -1,  # by its label, or by the one that `transfer` gives it
    "label_weight": 1.0,  # how many cells it stands for in `group`: over 1 in an exported reference
    "voted_group": -1,  # the group that it counts for in shares, see the module `votes`
    "vote_weight": 0.0,  # its weight in those shares
    "atlas_weight": 1.0,  # a factor on that: how many atlas cells it represents in an exported reference
    "confidence": np.nan,
    "novelty": np.nan,
    "population": -1,  # the number of its population
    "is_unmatched_member": False,  # whether it is both in a population and unmatched
}


@dataclass(frozen=True)
class Roster:
    """The cells of pairings that have the same first side."""

    pairings: list[_store.Pairing]
    groups: Groups
    sides: list[Side]  # each pairing's second, and then the first: unlike in `align`, the reference is last
    cells: pd.DataFrame  # with `COLUMNS`, side by side. A pool within the object has no cells of its own.
    populations: list[Population]
    queries_keep_labels: bool  # whether a query cell that has a label keeps it, and gets none by vote

    @classmethod
    def of(
        cls,
        pairings: list[_store.Pairing],
        groupby: Any,
        min_cells: int,
        key: str,
        stored_populations: list[Population],
        as_cohort: bool,
        settings: Settings,
    ) -> Self:
        """Build the table. `min_cells` is the size of the smallest population, if they are found anew."""
        first = pairings[0].first
        as_cohort = as_cohort and is_one_object(pairings)
        queries_keep_labels = as_cohort or (first.is_pool and is_one_object(pairings))
        groups = Groups.of(pairings, groupby, over_all_cells=queries_keep_labels)
        if (groups.codes[all_rows(first)] < 0).all():
            raise ValueError(
                f"`groupby`: the reference has only missing values in {groupby!r}. Pass another column, or "
                "make the labelled cells the reference."
            )
        if queries_keep_labels:
            _warn_of_placeholders(groups, groupby, settings)

        query_ends = [pairing.second for pairing in pairings]
        sides = [replace(end.side, rows=all_rows(end)) for end in (*query_ends, first)]
        table = _CellTable(sides)
        # The first side is written first, so that the cells of a pool end up under their batches.
        for index in reversed(range(len(sides))):
            table.fill(sides[index], side=index, row=sides[index].rows)
        for end in query_ends:
            table.fill_with_bystanders(end, novelty=end.novelty)

        # Labels are written after votes, and so take precedence.
        voting = _voting_pairings(pairings, groups, queries_keep_labels, key, settings)
        _fill_votes(table, voting, groups, settings)
        _fill_labels(table, voting, groups, sides, queries_keep_labels, settings)
        _fill_atlas_weights(table, first, groups, groupby)

        if as_cohort:
            populations = _mostly_unlabelled(doubted_populations(voting, min_cells), groups)
        else:
            populations = _in_pairings(stored_populations, pairings)
        _fill_populations(table, populations)

        cells = pd.DataFrame(table.columns).query("side >= 0").sort_values("side", kind="stable")
        return cls(
            pairings=pairings,
            groups=groups,
            sides=sides,
            cells=cells.reset_index(drop=True),
            populations=populations,
            queries_keep_labels=queries_keep_labels,
        )

    @property
    def is_reference(self) -> np.ndarray:
        """Mark the cells of the first side."""
        return self.cells["side"].to_numpy() == len(self.pairings)

    @cached_property
    def n_population_numbers(self) -> int:
        """One more than the highest number of a population."""
        return max((population.number + 1 for population in self.populations), default=0)

    def by_object(self, cells: pd.DataFrame) -> list[tuple[Side, pd.DataFrame]]:
        """Divide rows of `Roster.cells` by the object that they are in. The reference's come first."""
        objects = {side.argument: side.adata for side in (self.sides[-1], *self.sides)}
        arguments = list(objects)
        object_of_side = pd.Index(arguments, dtype=object).get_indexer([side.argument for side in self.sides])
        return [
            (Side(objects[arguments[index]], object_cells["row"].to_numpy(), arguments[index]), object_cells)
            for index, object_cells in cells.groupby(object_of_side[cells["side"]])
        ]

    def column(self, key: Any, argument: str, cells: pd.DataFrame) -> pd.Series:
        """Return a column of `.obs` for some cells, none of which may lack a value, as labels."""
        pieces = [
            pd.Series(read_complete(side, key, argument), object_cells.index)
            for side, object_cells in self.by_object(cells)
        ]
        labels = pd.api.types.union_categoricals(pieces)
        return pd.Series(labels, np.concatenate([piece.index for piece in pieces])).loc[cells.index]


class _CellTable:
    """`Roster.cells` while it is filled in: the `COLUMNS` for all rows of each object in turn."""

    def __init__(self, sides: list[Side]) -> None:
        n_obs = {side.argument: side.adata.n_obs for side in sides}
        self.offsets = dict(zip(n_obs, np.cumsum([0, *n_obs.values()]), strict=False))
        self.columns = {name: np.full(sum(n_obs.values()), blank) for name, blank in COLUMNS.items()}

    def fill(self, cells: Side, /, **columns: Any) -> None:
        """Write values for the rows of a side."""
        for name, values in columns.items():
            self.columns[name][self.offsets[cells.argument] + cells.rows] = values

    def fill_with_bystanders(self, end: _store.End, **columns: np.ndarray) -> None:
        """Write values for a side's aligned cells, and copy them to its bystanders.

        A bystander is a cell of a large reference that was left out. Its host is the cell that stands for it.
        """
        self.fill(end.side, **columns)
        if len(end.bystanders):
            hosts = _store.hosts_of(end)[end.bystanders]
            has_host = hosts >= 0
            bystanders = replace(end.side, rows=end.bystanders[has_host])
            self.fill(bystanders, **{name: values[hosts[has_host]] for name, values in columns.items()})


def _warn_of_placeholders(groups: Groups, groupby: Any, settings: Settings) -> None:
    shares = pd.Series(groups.labels).value_counts(normalize=True)
    for name in shares.index[shares > settings.max_placeholders]:
        if not groups.is_course and is_placeholder(name):
            warn(
                f"{shares[name]:.0%} of the cells are {name!r} in {groupby!r}, which counts as a type and "
                "lowers the others' shares. To have those cells labelled, set it to NaN."
            )


def _voting_pairings(
    pairings: list[_store.Pairing], groups: Groups, queries_keep_labels: bool, key: str, settings: Settings
) -> list[_store.Pairing]:
    """Return the pairings through which cells get a group: none if all keep their labels."""
    is_labelled = groups.codes >= 0
    if queries_keep_labels and groups.is_course:
        is_labelled = in_timed_batches(pairings, is_labelled)
    if queries_keep_labels and is_labelled.all():
        return []
    if not pairings[0].first.is_pool:
        return pairings
    return matched_anew(pairings, is_labelled, key, settings)


def _fill_votes(table: _CellTable, voting: list[_store.Pairing], groups: Groups, settings: Settings) -> None:
    """Give each second side's cells the group that their matches vote for."""
    for pairing in voting:
        codes, confidences, weights = vote(pairing, groups, settings)
        if groups.times is not None:
            # The last two groups of a course hold what lies before it (-1) and after it (1).
            beyond = beyond_the_ends(pairing, groups.times, settings)
            codes = np.where(beyond, len(groups.names) - 2 + (beyond > 0), codes)
            weights = np.where(beyond, 1, weights)
        table.fill_with_bystanders(
            pairing.second, group=codes, voted_group=codes, vote_weight=weights, confidence=confidences
        )


def _fill_labels(
    table: _CellTable,
    voting: list[_store.Pairing],
    groups: Groups,
    sides: list[Side],
    queries_keep_labels: bool,
    settings: Settings,
) -> None:
    """Put the cells that keep their labels in those groups. In shares, count them as the others are."""
    codes = groups.codes
    are_shares_voted = True
    if queries_keep_labels:  # a few cells that lack a label are no reason to count all the others by a vote
        n_labelled_by_vote = np.sum((table.columns["group"] >= 0) & (codes < 0))
        are_shares_voted = bool(n_labelled_by_vote > settings.max_unlabelled * np.sum(codes >= 0))
    votable_codes = np.zeros(0, int)
    if are_shares_voted:
        voters = voting[0].first
        votes = vote(with_itself(voting[0], settings), groups, settings)
        table.fill_with_bystanders(voters, voted_group=votes.codes, vote_weight=votes.weights)
        votable_codes = np.unique(codes[all_rows(voters)])
    for side in sides if queries_keep_labels else sides[-1:]:
        labelled_rows = side.rows[codes[side.rows] >= 0]
        table.fill(replace(side, rows=labelled_rows), group=codes[labelled_rows], confidence=1.0)
        # No vote can give a label that the voters lack, so cells with such a label count by it in shares too.
        unvotable_rows = labelled_rows[~np.isin(codes[labelled_rows], votable_codes)]
        table.fill(replace(side, rows=unvotable_rows), voted_group=codes[unvotable_rows], vote_weight=1.0)


def _fill_atlas_weights(table: _CellTable, first: _store.End, groups: Groups, groupby: str) -> None:
    """Let each cell of an exported reference count for those of the atlas that it stands for."""
    adata, rows = first.side.adata, first.side.rows
    atlas_weights = _store.atlas_weights(adata)
    label_weights = _store.atlas_sizes(adata, groupby, groups.labels)
    if first.kind == "mapped" and atlas_weights is not None and label_weights is not None:
        table.fill(first.side, label_weight=label_weights[rows], atlas_weight=atlas_weights[rows])


def _mostly_unlabelled(populations: list[Population], groups: Groups) -> list[Population]:
    is_unlabelled = groups.labels.codes < 0
    return [population for population in populations if np.mean(is_unlabelled[population.rows]) > 0.5]


def _in_pairings(populations: list[Population], pairings: list[_store.Pairing]) -> list[Population]:
    pairing_ids = set(map(id, pairings))
    return [population for population in populations if id(population.pairing) in pairing_ids]


def _fill_populations(table: _CellTable, populations: list[Population]) -> None:
    for side_populations in by_pairing(populations).values():
        pairing = side_populations[0].pairing
        numbers = np.full(len(pairing.second.cells), -1)
        for population in side_populations:
            numbers[population.cells] = population.number
        is_unmatched_member = (numbers >= 0) & ~pairing.is_matched
        table.fill_with_bystanders(
            pairing.second, population=numbers, is_unmatched_member=is_unmatched_member
        )
