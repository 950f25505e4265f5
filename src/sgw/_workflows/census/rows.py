"""Build the rows of `sgw.get.populations`: one for each group, and each new or uncertain population.

1. `roster` gives each cell its group (a type, or a stretch of a course) and any population.
2. `comparisons` divides the cells into a query and its reference, or a condition and its control.
3. A group's verdict comes from its counts (`presence`), or else from its features (`changes`).
4. A population's verdict comes from `align`, and `doubted` describes it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from sgw import _store
from sgw._input.sides import MIN_CELLS
from sgw._runtime.progress import progress
from sgw._settings import Settings
from sgw._workflows.census.changes import FAMILY_WISE_ERROR, Change, changes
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

MIN_CONFIDENCE = 0.7  # from which a cell is evidence that its type is present


@dataclass(frozen=True)
class Row:
    """A group or population in the query, which may be several samples or a condition, and the reference."""

    batch: str  # the name of its comparison
    is_confounded: bool  # see `Comparison`
    label: str | None  # the group, or the one nearest to the population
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
        query_share = max(query.n_voted, 0.5) / query.total
        log_ratio = np.log2(query_share * reference.total / max(reference.n_voted, 0.5))
        # Clip the sign: 0.5 cells of a small side can be a larger share than a few cells of a large one.
        lowest = -np.inf if reference.n_cells else 0
        highest = np.inf if query.n_cells else 0
        return float(np.clip(log_ratio, lowest, highest))


def census(
    pairings: list[_store.Pairing], groupby: Any, design: Design, min_cells: int, key: str, settings: Settings
) -> Iterator[Row]:
    """Yield the rows of each comparison: its groups in their order, then its other populations.

    They come one by one, since each holds several numbers for every feature.
    """
    pairings = with_values_first(pairings, groupby)
    stored_populations = doubted_populations(pairings, min_cells)
    pairings_by_reference = by_first_side(pairings)
    for reference_pairings in pairings_by_reference:
        roster = Roster.of(
            reference_pairings, groupby, min_cells, key, stored_populations, design.has_conditions, settings
        )
        cells = with_design(roster, design)
        samples_by_number = _samples_of_populations(cells)
        populations_by_pairing = by_pairing(roster.populations)
        for comparison in progress(comparisons(roster, cells, design)):
            if len(pairings_by_reference) > 1:
                comparison = replace(comparison, name=name_against(reference_pairings[0]))
            yield from _group_rows(roster, comparison, settings)
            by_query = (populations_by_pairing.get(id(pairing), []) for pairing in comparison.pairings)
            populations = roster.populations if design.has_conditions else chain.from_iterable(by_query)
            largest_by_number = largest_of_each(populations)
            yield from _population_rows(roster, comparison, largest_by_number, samples_by_number, settings)


def _group_rows(roster: Roster, comparison: Comparison, settings: Settings) -> Iterator[Row]:
    """Yield a row for each group that has cells on either side."""
    groups = roster.groups
    both_counts = comparison.query_counts, comparison.reference_counts
    group_sizes = sum(counts.n_cells[:, : len(groups.names)].sum(axis=0) for counts in both_counts)
    codes = np.flatnonzero(group_sizes)
    match_status = _reference_match_status(comparison)
    group_changes = _group_changes(roster, comparison, codes, match_status, settings)

    # Each summary has a row for each code, which is NaN if that side has no cells of the group.
    query = comparison.query.assign(is_confident=comparison.query["confidence"] >= MIN_CONFIDENCE)
    statistics = {"confidence": "mean", "novelty": "mean", "is_confident": "sum"}
    query_summary = query.groupby("group").agg(statistics).reindex(codes).to_numpy(float)
    reference_means = match_status.groupby("group")[["novelty", "has_match"]].mean()
    reference_summary = reference_means.reindex(codes).to_numpy(float)
    for index, code in enumerate(codes.tolist()):
        change = group_changes[index]
        confidence, novelty, n_confident = query_summary[index]
        reference_novelty, share_matched = reference_summary[index]
        query_tally = comparison.query_counts.tally(code)
        reference_tally = comparison.reference_counts.tally(code)
        presence = Presence(query_tally, reference_tally, FAMILY_WISE_ERROR / len(codes), settings)
        if groups.is_beyond(code):
            verdict = "beyond"
        elif comparison.is_condition:
            verdict = presence.between_conditions() or change.verdict
        elif presence.is_lost(n_confident, share_matched, roster.queries_keep_labels):
            verdict = "lost"
        else:
            verdict = change.verdict
        label, bounds = groups.name_and_bounds(code)
        yield Row(
            batch=comparison.name,
            is_confounded=comparison.is_confounded,
            label=label,
            bounds=bounds,
            verdict=verdict,
            query=query_tally,
            reference=reference_tally,
            confidence=confidence,
            novelty=novelty if query_tally.n_cells else reference_novelty,
            contrast=change.contrast,
        )


def _reference_match_status(comparison: Comparison) -> pd.DataFrame:
    """Return the `group` and `novelty` of the reference's cells, and whether each `has_match` in any query.

    The index is their row in their object. The cells of a control keep their index, and all count as matched.
    """
    if comparison.is_condition:
        cells = comparison.reference
        return pd.DataFrame({"group": cells["group"], "novelty": cells["novelty"], "has_match": True})
    by_query = [
        pd.DataFrame(
            {"novelty": pairing.first.novelty, "has_match": pairing.turned().is_matched},
            index=pairing.first.side.rows,
        )
        for pairing in comparison.pairings
    ]
    match_status = pd.concat(by_query).groupby(level=0).agg({"novelty": "min", "has_match": "any"})
    group_by_row = comparison.reference.set_index("row")["group"]
    return match_status.assign(group=group_by_row.reindex(match_status.index, fill_value=-1))


def _group_changes(
    roster: Roster, comparison: Comparison, codes: np.ndarray, match_status: pd.DataFrame, settings: Settings
) -> list[Change]:
    """Choose the cells that represent each group on either side, and test whether their features differ."""
    features = CommonFeatures.of(comparison.pairings, settings)
    query = _with_expression_group(comparison.query)
    reference = _with_expression_group(comparison.reference)
    if not comparison.is_condition:
        reference = _matched_cells(reference, match_status)
    both_counts = comparison.query_counts, comparison.reference_counts
    has_replicates = all(np.count_nonzero(counts.sample_sizes) > 1 for counts in both_counts)
    by_sample = comparison.is_condition and has_replicates
    return changes(query, reference, codes, features, roster.sides, by_sample, settings)


def _with_expression_group(cells: pd.DataFrame) -> pd.DataFrame:
    """Add the column `expression_group`: the group whose expression each cell represents, or -1.

    That is the group it is voted into. A group too small to win votes uses the cells with its label.
    """
    voted_group = cells["voted_group"].where(is_among_labelled(cells["vote_weight"].to_numpy()), -1)
    n_voted = voted_group.value_counts()
    large_groups = n_voted.index[n_voted >= MIN_CELLS]
    is_outvoted = (cells["group"] >= 0) & ~cells["group"].isin(large_groups)
    return cells.assign(expression_group=voted_group.mask(is_outvoted, cells["group"]))


def _matched_cells(reference: pd.DataFrame, match_status: pd.DataFrame) -> pd.DataFrame:
    """Keep the cells of each group that have a match, if enough do: the query may hold only a subtype."""
    reference = reference[reference["row"].isin(match_status.index)]
    has_match = match_status["has_match"].loc[reference["row"]].set_axis(reference.index)
    n_matched = has_match.groupby(reference["expression_group"]).transform("sum")
    return reference[has_match | (n_matched < MIN_CELLS)]


def _samples_of_populations(cells: pd.DataFrame) -> dict[int, list[str]]:
    """Return for each population's number the samples that have cells of it."""
    by_number = cells[cells["population"] >= 0].groupby("population")["sample"]
    return {number: samples.sort_values().unique().tolist() for number, samples in by_number}


def _population_rows(
    roster: Roster,
    comparison: Comparison,
    largest_by_number: dict[int, Population],
    samples_by_number: dict[int, list[str]],
    settings: Settings,
) -> Iterator[Row]:
    """Yield a row for each of the query's populations, described by the sample that has most of it."""
    cells = comparison.query[comparison.query["population"] >= 0]
    by_number = cells.assign(has_group=cells["group"] >= 0).groupby("population")
    means = by_number[["confidence", "novelty", "has_group"]].mean()
    # A name in `.obs` is that of one side's stored population, and a cohort's populations are found anew.
    is_cohort = comparison.is_condition and roster.queries_keep_labels
    has_stored_name = len(comparison.pairings) == 1 and not is_cohort
    populations = [largest_by_number[number] for number in means.index]
    for description in describe(populations, roster.groups, settings):
        population = description.population
        column = len(roster.groups.names) + population.number  # in `Counts`
        confidence, novelty, share_with_group = means.loc[population.number]
        yield Row(
            batch=comparison.name,
            is_confounded=comparison.is_confounded,
            label=description.nearest,
            bounds=description.bounds,
            verdict=population.kind,
            query=comparison.query_counts.tally(column)._replace(
                samples=samples_by_number[population.number]
            ),
            reference=comparison.reference_counts.tally(column if comparison.is_condition else None),
            confidence=confidence,
            novelty=novelty,
            contrast=description.contrast,
            population=population,
            name=population.name if has_stored_name else None,
            is_counted_elsewhere=share_with_group > 0.5,
        )
