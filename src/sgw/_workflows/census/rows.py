"""A row for each group of the reference and each new or uncertain population, with its verdict."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sgw import _store
from sgw._input.sides import FEWEST_CELLS
from sgw._runtime.progress import progress
from sgw._settings import Settings
from sgw._workflows.census.changes import RISK, changes
from sgw._workflows.census.comparisons import Comparison, Design, comparisons, with_design
from sgw._workflows.census.contrast import Contrast
from sgw._workflows.census.counts import Tally
from sgw._workflows.census.doubted import describe
from sgw._workflows.census.groups import by_first_side, name_against, with_values_first
from sgw._workflows.census.presence import Presence
from sgw._workflows.census.roster import Roster
from sgw._workflows.census.votes import is_among_labelled
from sgw._workflows.features import CommonFeatures
from sgw._workflows.populations import Population, by_pairing, doubted_populations, largest_of_each

SURE = 0.7  # the least confidence at which a cell is evidence that its type is present


@dataclass(frozen=True)
class Row:
    """One population in the query, which may be several samples or a condition, and in the reference."""

    batch: str  # the name of its comparison
    is_confounded: bool  # see `Comparison`
    label: str | None
    bounds: np.ndarray | None  # of its interval, if the groups divide a continuous course
    verdict: str
    query: Tally
    reference: Tally
    confidence: float
    novelty: float
    contrast: Contrast
    population: Population | None = None  # None for a group of the reference
    name: str | None = None  # its cells' name in `.obs`, if they share one
    is_counted_elsewhere: bool = False  # whether its cells have a label, and so are in that label's row too

    @property
    def title(self) -> str:
        """A name that no other row of its comparison has."""
        return str(self.label) if self.population is None else self.population.title(self.label)

    @property
    def log2_abundance(self) -> float:
        """The log2 ratio of its shares, a zero count taken as 0.5. NaN if it is part of another row."""
        query, reference = self.query, self.reference
        if self.is_counted_elsewhere or self.verdict == "beyond" or not (query.total and reference.total):
            return np.nan
        ratio = np.log2(max(query.counted, 0.5) / query.total * reference.total / max(reference.counted, 0.5))
        # Clip the sign: 0.5 cells of a small side can be a larger share than a few cells of a large one.
        return float(np.clip(ratio, -np.inf if reference.n_cells else 0, np.inf if query.n_cells else 0))


def census(
    pairings: list[_store.Pairing], groupby: Any, design: Design, fewest: int, key: str, settings: Settings
) -> Iterator[Row]:
    """Yield the rows of each comparison: its groups in their order, then its other populations.

    They come one by one, since each holds several numbers for every feature.
    """
    pairings = with_values_first(pairings, groupby)
    stored, by_first = doubted_populations(pairings, fewest), by_first_side(pairings)
    for together in by_first:
        roster = Roster.of(together, groupby, fewest, key, stored, design.has_conditions, settings)
        cells = with_design(roster, design)
        in_populations = cells[cells["population"] >= 0].groupby("population")["sample"]
        holders = {number: samples.sort_values().unique().tolist() for number, samples in in_populations}
        populations = by_pairing(roster.populations)
        for comparison in progress(comparisons(roster, cells, design)):
            if len(by_first) > 1:
                comparison = replace(comparison, name=name_against(together[0]))
            yield from _group_rows(roster, comparison, settings)
            held = (found for pairing in comparison.pairings for found in populations.get(id(pairing), []))
            largest = largest_of_each(roster.populations if design.has_conditions else held)
            yield from _population_rows(roster, comparison, largest, holders, settings)


def _group_rows(roster: Roster, comparison: Comparison, settings: Settings) -> Iterator[Row]:
    query_counts, reference_counts = comparison.query_counts, comparison.reference_counts
    groups, counts = roster.groups, (query_counts, reference_counts)
    codes = np.flatnonzero(sum(side.n_cells[:, : len(groups.names)].sum(axis=0) for side in counts))
    first, features = _first_side(comparison), CommonFeatures.of(comparison.pairings, settings)
    query, reference = _typical(comparison.query), _typical(comparison.reference)
    if not comparison.is_condition:
        reference = _matched_part(reference, first)
    by_sample = comparison.is_condition and all(np.count_nonzero(side.sizes) > 1 for side in counts)
    found = changes(query, reference, codes, features, roster.sides, by_sample, settings)

    cells = comparison.query.assign(is_sure=comparison.query["confidence"] >= SURE)
    summaries = {"confidence": "mean", "novelty": "mean", "is_sure": "sum"}
    in_query = cells.groupby("group").agg(summaries).reindex(codes).to_numpy(float)
    in_first = first.groupby("group")[["novelty", "has_match"]].mean().reindex(codes).to_numpy(float)
    for place, code in enumerate(codes.tolist()):
        confidence, novelty, n_sure = in_query[place]
        reference_novelty, share_matched = in_first[place]
        presence = Presence(
            query_counts.tally(code), reference_counts.tally(code), RISK / len(codes), settings
        )
        if groups.is_beyond(code):
            verdict = "beyond"
        elif comparison.is_condition:
            verdict = presence.between_conditions() or found[place].verdict
        else:
            is_lost = presence.is_lost(n_sure, share_matched, roster.has_own_labels)
            verdict = "lost" if is_lost else found[place].verdict
        yield Row(
            comparison.name,
            comparison.is_confounded,
            *groups.described(code),
            verdict,
            presence.query,
            presence.reference,
            confidence,
            novelty if presence.query.n_cells else reference_novelty,
            found[place].contrast,
        )


def _first_side(comparison: Comparison) -> pd.DataFrame:
    """Return the `group` and `novelty` of the reference's cells by row, and whether each `has_match`."""
    if comparison.is_condition:
        cells = comparison.reference
        return pd.DataFrame({"group": cells["group"], "novelty": cells["novelty"], "has_match": True})
    parts = [
        pd.DataFrame(
            {"novelty": pairing.first.novelty, "has_match": pairing.turned().is_matched},
            pairing.first.side.rows,
        )
        for pairing in comparison.pairings
    ]
    first = pd.concat(parts).groupby(level=0).agg({"novelty": "min", "has_match": "any"})
    groups = comparison.reference.set_index("row")["group"]
    return first.assign(group=groups.reindex(first.index, fill_value=-1))


def _typical(cells: pd.DataFrame) -> pd.DataFrame:
    """Add the column `stands_for`: the group whose expression each cell represents, or -1.

    That is the group it is voted into. A group too small to win votes uses the cells with its label.
    """
    voted = cells["voted"].where(is_among_labelled(cells["weight"].to_numpy()), -1)
    sizes = voted.value_counts()
    is_outvoted = (cells["group"] >= 0) & ~cells["group"].isin(sizes.index[sizes >= FEWEST_CELLS])
    return cells.assign(stands_for=voted.mask(is_outvoted, cells["group"]))


def _matched_part(reference: pd.DataFrame, first: pd.DataFrame) -> pd.DataFrame:
    """Keep the cells of each group that have a match, if enough do: the query may hold only a subtype."""
    reference = reference[reference["row"].isin(first.index)]
    has_match = first["has_match"].loc[reference["row"]].set_axis(reference.index)
    n_matched = has_match.groupby(reference["stands_for"]).transform("sum")
    return reference[has_match | (n_matched < FEWEST_CELLS)]


def _population_rows(
    roster: Roster,
    comparison: Comparison,
    largest: dict[int, Population],
    holders: dict[int, list[str]],
    settings: Settings,
) -> Iterator[Row]:
    """Describe each population by the sample that has most of it. `holders` lists all its samples."""
    cells = comparison.query[comparison.query["population"] >= 0]
    by_number = cells.assign(has_group=cells["group"] >= 0).groupby("population")
    is_named = len(comparison.pairings) == 1 and not (comparison.is_condition and roster.has_own_labels)
    means = by_number[["confidence", "novelty", "has_group"]].mean()
    for found in describe([largest[number] for number in means.index], roster.groups, settings):
        column = len(roster.groups.names) + found.population.number
        confidence, novelty, share_with_group = means.loc[found.population.number]
        yield Row(
            comparison.name,
            comparison.is_confounded,
            found.nearest,
            found.bounds,
            found.population.kind,
            comparison.query_counts.tally(column)._replace(samples=holders[found.population.number]),
            comparison.reference_counts.tally(column if comparison.is_condition else None),
            confidence,
            novelty,
            found.contrast,
            found.population,
            found.population.name if is_named else None,
            share_with_group > 0.5,
        )
