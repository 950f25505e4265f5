"""Decide what is compared: each query with the reference, a batch with the others, or conditions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sgw import _store
from sgw._input import checks
from sgw._input.labels import label_name
from sgw._runtime.log import say
from sgw._runtime.warnings import warn
from sgw._workflows.census.counts import Counts
from sgw._workflows.census.groups import is_one_object
from sgw._workflows.census.roster import Roster

ALL_SAMPLES = "all samples"


@dataclass(frozen=True)
class Design:
    """The user's arguments on samples and conditions."""

    sample_key: Any = None
    condition_key: Any = None
    control: Any = None

    def __post_init__(self) -> None:
        if (self.condition_key is None) != (self.control is None):
            raise ValueError(
                "`condition_key` and `control` go together. Pass the column of `.obs` that holds the "
                "conditions, and the one to compare the others with."
            )

    @property
    def has_conditions(self) -> bool:
        """Whether conditions are compared, and not sides."""
        return self.condition_key is not None


@dataclass(frozen=True)
class Comparison:
    """Some cells of a roster, and the reference or control that they are compared with."""

    name: str
    query: pd.DataFrame  # rows of `Roster.cells`, with their `sample`
    reference: pd.DataFrame  # the same; if it is all other batches, only their cells in the query's pool
    query_counts: Counts
    reference_counts: Counts
    pairings: list[_store.Pairing]
    is_condition: bool = False  # whether the query is a condition, and the reference its control
    is_confounded: bool = False  # whether the condition cannot be told from a batch or a donor


def with_design(roster: Roster, design: Design) -> pd.DataFrame:
    """Return the cells that take part, with their `sample` and any `condition`, the control first."""
    cells = roster.cells
    if design.has_conditions:
        cells = _with_conditions(roster, design)
    if design.sample_key is not None:
        return cells.assign(sample=roster.column(design.sample_key, "sample_key", cells))
    codes, names = pd.factorize(np.array([side.name for side in roster.sides], object))
    return cells.assign(sample=pd.Categorical.from_codes(codes[cells["side"]], names))


def _with_conditions(roster: Roster, design: Design) -> pd.DataFrame:
    """Add `condition`. A reference in a separate object is left out, unless it is needed as the control."""
    control = label_name(design.control)
    reference = roster.sides[-1]
    cells = roster.cells if is_one_object(roster.pairings) else roster.cells[~roster.is_reference]
    conditions = roster.column(design.condition_key, "condition_key", cells)
    if control not in conditions.cat.categories and design.condition_key in reference.adata.obs.columns:
        cells = roster.cells
        conditions = roster.column(design.condition_key, "condition_key", cells)
    names = conditions.cat.categories
    checks.existing(control, names, "control", f"obs[{design.condition_key!r}]")
    if len(names) == 1:
        raise ValueError(
            f"`condition_key`: all cells are {control!r}. Pass a column with two conditions or more."
        )
    return cells.assign(condition=conditions.cat.reorder_categories([control, *names.drop(control)]))


def query_names(roster: Roster, cells: pd.DataFrame, design: Design) -> np.ndarray:
    """Name the comparison of each pairing's second side. Sides with one name are counted together.

    Queries that are one sample each, or that share samples as lanes do, are one comparison with replicates.
    Batches without a reference stay apart, but for the lanes of one sample.
    """
    first = roster.pairings[0].first
    names = np.array([side.name for side in roster.sides[:-1]], object)
    if design.sample_key is None or len(names) == 1 or not first.was_stored_first:
        return names
    side_samples = cells.loc[cells["side"] < len(names), ["side", "sample"]].drop_duplicates()
    is_one_sample_each = side_samples["side"].is_unique
    are_samples_split = not side_samples["sample"].is_unique  # over several sides
    if first.is_pool and is_one_object(roster.pairings):
        return side_samples["sample"].to_numpy(object) if is_one_sample_each and are_samples_split else names
    if are_samples_split and not is_one_sample_each:
        say("some samples are in several queries, so all count as one. If they differ, pass `condition_key`.")
    return np.full(len(names), ALL_SAMPLES, object) if is_one_sample_each or are_samples_split else names


def comparisons(roster: Roster, cells: pd.DataFrame, design: Design) -> Iterator[Comparison]:
    """Yield the comparisons of the cells that `with_design` gave."""
    if design.has_conditions:
        return _of_conditions(roster, cells)
    return _of_sides(roster, cells, query_names(roster, cells, design))


def _of_sides(roster: Roster, cells: pd.DataFrame, side_names: np.ndarray) -> Iterator[Comparison]:
    """Compare the second sides of each name with the reference or, without one, with all other batches."""
    reference = cells[roster.is_reference]
    is_pooled = not len(reference)
    base_counts = Counts.of(cells if is_pooled else reference, roster)
    if is_pooled:
        cells_by_row = cells.set_index(cells["row"].to_numpy()).sort_index()
    comparison_of_side, names = pd.factorize(side_names)
    queries = cells[~roster.is_reference]
    for index, query in queries.groupby(comparison_of_side[queries["side"]]):
        sides = np.flatnonzero(comparison_of_side == index)
        pairings = [roster.pairings[side] for side in sides]
        reference_counts = base_counts
        if is_pooled:
            reference_counts = base_counts.without(Counts.of(query, roster))
            pool = cells_by_row.iloc[pairings[0].first.side.rows]
            reference = pool[~pool["side"].isin(sides)].assign(side=len(roster.pairings))
            # As in any other query, a new population gets a separate row, whatever its cells are called.
            query = query.copy()
            query.loc[query["is_unmatched_member"], ["group", "voted_group"]] = -1
        yield Comparison(
            name=names[index],
            query=query,
            reference=reference,
            query_counts=Counts.of(query, roster),
            reference_counts=reference_counts,
            pairings=pairings,
        )


def _of_conditions(roster: Roster, cells: pd.DataFrame) -> Iterator[Comparison]:
    """Compare each other condition with the control, which is the first category."""
    (control_name, control), *others = cells.groupby("condition", observed=True)
    control_counts = Counts.of(control, roster)
    confounded = [name for name, query in others if _is_confounded(query, control)]
    if confounded:
        warn(
            f"Condition and batch cannot be told apart for {', '.join(map(repr, confounded))} against "
            f"{control_name!r}: one of the two is a single batch or sample. Any difference may be a batch "
            "effect, or that donor's. It takes several samples of each, in several batches or in the same."
        )
    for name, query in others:
        yield Comparison(
            name=name,
            query=query,
            reference=control,
            query_counts=Counts.of(query, roster),
            reference_counts=control_counts,
            pairings=roster.pairings,
            is_condition=True,
            is_confounded=name in confounded,
        )


def _is_confounded(query: pd.DataFrame, control: pd.DataFrame) -> bool:
    """Tell whether a condition is a single batch or sample, which holds no cell of the other."""
    for column in ("side", "sample"):
        in_query, in_control = set(query[column].unique()), set(control[column].unique())
        if not in_query & in_control and min(len(in_query), len(in_control)) == 1:
            return True
    return False
