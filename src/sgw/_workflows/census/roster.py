"""List every cell of an alignment with the group and the population that it counts in."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from sgw import _store
from sgw._input.labels import read_complete
from sgw._input.sides import Side
from sgw._settings import Settings
from sgw._workflows.census.ends import beyond_the_ends
from sgw._workflows.census.groups import Groups, all_rows, is_one_object
from sgw._workflows.census.votes import vote, with_itself
from sgw._workflows.populations import Population, by_pairing, doubted_populations
from sgw._workflows.rematch import Merged, rematched
from sgw._workflows.transfer.routes import Routes

# The columns of the table of cells, with what they hold for a cell of which nothing is known.
COLUMNS = {
    "side": -1,  # its place in `Roster.sides`
    "row": -1,  # in its object
    "group": -1,  # by its own label, or by the one that `transfer` gives it
    "voted": -1,  # the group that it counts for in shares, see `votes`
    "weight": 0.0,  # in that count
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
        as_cohort: bool,
        settings: Settings,
    ) -> Self:
        """Label the cells. In a cohort, the only populations listed are those of cells without a label."""
        first = pairings[0].first
        as_cohort = as_cohort and is_one_object(pairings)
        has_own_labels = as_cohort or (first.is_pool and is_one_object(pairings))
        groups = Groups.of(pairings, groupby)
        if (groups.codes[all_rows(first)] < 0).all():
            raise ValueError(
                f"`groupby`: the reference has only missing values in {groupby!r}. Pass another column, or "
                "make the labelled cells the reference."
            )
        ends = [*(pairing.second for pairing in pairings), first]
        sides = [replace(end.side, rows=all_rows(end)) for end in ends]
        sheet = _Sheet(sides)
        for index in range(len(sides))[::-1]:  # a pool's cells are then claimed by their batches
            sheet.fill(sides[index], side=index, row=sides[index].rows)
        for end in ends[:-1]:
            sheet.fill_by_hosts(end, novelty=end.novelty)

        voting = _voting_pairings(pairings, groups, has_own_labels, key, settings)
        _fill_groups(sheet, voting, groups, sides if has_own_labels else sides[-1:], settings)
        populations = doubted_populations(voting if as_cohort else pairings, fewest)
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


def _voting_pairings(
    pairings: list[_store.Pairing], groups: Groups, has_own_labels: bool, key: str, settings: Settings
) -> list[_store.Pairing]:
    """Return the pairings through which cells get a group: none if all have one of their own."""
    first, is_labelled = pairings[0].first, groups.codes >= 0
    if (
        has_own_labels and groups.is_course
    ):  # a cell without a time, in a batch that has times, is off the course
        for end in _store.sides_of(pairings):
            is_labelled[end.side.rows] = is_labelled[end.side.rows].any()
    if has_own_labels and is_labelled.all():
        return []
    if not first.is_pool:
        return pairings
    if not is_one_object(pairings):
        return [delivery.pairings[0] for delivery in Routes(pairings, False, key, settings).deliveries()]
    batches = [pairing.second for pairing in pairings]
    return [rematched(Merged.of(batches, is_labelled), Merged.of(batches, ~is_labelled), settings)]


def _fill_groups(
    sheet: _Sheet, voting: list[_store.Pairing], groups: Groups, labelled: list[Side], settings: Settings
) -> None:
    """Give cells their own group, if they are of the `labelled` sides and have one, or else a vote's."""
    for pairing in voting:
        codes, confidences, weights = vote(pairing, groups, settings)
        if groups.times is not None:
            beyond = beyond_the_ends(pairing, groups.times, settings)
            codes = np.where(beyond, len(groups.names) - 2 + (beyond > 0), codes)
            weights = np.where(beyond, 1, weights)
        sheet.fill_by_hosts(pairing.second, group=codes, voted=codes, weight=weights, confidence=confidences)

    codes = groups.codes
    n_voted = np.sum(sheet.columns["group"] >= 0)
    # A few cells that lack a label are no reason to count all the others by a vote.
    is_by_vote = n_voted > 0 and (
        len(labelled) == 1 or n_voted > settings.negligible_share * np.sum(codes >= 0)
    )
    for side in labelled:
        side = replace(side, rows=side.rows[codes[side.rows] >= 0])
        sheet.fill(side, group=codes[side.rows], confidence=1.0)
        if not is_by_vote:
            sheet.fill(side, voted=codes[side.rows], weight=1.0)
    if is_by_vote:
        votes = vote(with_itself(voting[0], settings), groups, settings)
        sheet.fill_by_hosts(voting[0].first, voted=votes.codes, weight=votes.weights)


def _fill_populations(sheet: _Sheet, populations: list[Population]) -> None:
    for together in by_pairing(populations).values():
        pairing = together[0].pairing
        numbers = np.full(len(pairing.second.cells), -1)
        for population in together:
            numbers[population.cells] = population.number
        sheet.fill_by_hosts(pairing.second, population=numbers, is_apart=(numbers >= 0) & ~pairing.is_matched)
