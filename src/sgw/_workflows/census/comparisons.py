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
    """Some cells of a roster, and the reference or control that they are held against."""

    name: str
    query: pd.DataFrame  # rows of `Roster.cells`, with their `sample`
    reference: pd.DataFrame  # the same; of other batches, only the cells in their pool
    query_counts: Counts
    reference_counts: Counts
    pairings: list[_store.Pairing]
    is_condition: bool = False  # whether the query is a condition, and the reference its control
    is_confounded: bool = False  # whether that cannot be told from a batch or a donor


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
    """Leave out a reference that is an object of its own, unless it is needed as the control."""
    control, reference = label_name(design.control), roster.sides[-1]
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
    first, names = roster.pairings[0].first, np.array([side.name for side in roster.sides[:-1]], object)
    if design.sample_key is None or len(names) == 1 or not first.is_first:
        return names
    held = cells.loc[cells["side"] < len(names), ["side", "sample"]].drop_duplicates()
    is_one_sample_each, do_samples_span = held["side"].is_unique, not held["sample"].is_unique
    if first.is_pool and is_one_object(roster.pairings):
        return held["sample"].to_numpy(object) if is_one_sample_each and do_samples_span else names
    if do_samples_span and not is_one_sample_each:
        say("some samples are in several queries, so all count as one. If they differ, pass `condition_key`.")
    return np.full(len(names), ALL_SAMPLES, object) if is_one_sample_each or do_samples_span else names


def comparisons(roster: Roster, cells: pd.DataFrame, design: Design) -> Iterator[Comparison]:
    """Yield the comparisons of the cells that `with_design` gave."""
    shape = len(roster.groups.names), max((found.number + 1 for found in roster.populations), default=0)
    if design.has_conditions:
        return _of_conditions(roster, cells, shape)
    return _of_sides(roster, cells, query_names(roster, cells, design), shape)


def _of_sides(
    roster: Roster, cells: pd.DataFrame, names: np.ndarray, shape: tuple[int, int]
) -> Iterator[Comparison]:
    reference = cells[roster.is_reference]
    is_pooled = not len(reference)
    all_counts = Counts.of(cells if is_pooled else reference, shape)
    if is_pooled:
        cells_by_row = cells.set_index(cells["row"].to_numpy()).sort_index()
    codes, distinct = pd.factorize(names)
    queries = cells[~roster.is_reference]
    for code, query in queries.groupby(codes[queries["side"]]):
        sides = np.flatnonzero(codes == code)
        pairings, reference_counts = [roster.pairings[side] for side in sides], all_counts
        if is_pooled:
            reference_counts = all_counts.without(Counts.of(query, shape))
            pool = cells_by_row.iloc[pairings[0].first.side.rows]
            reference = pool[~pool["side"].isin(sides)].assign(side=len(roster.pairings))
            # As in any other query, a new population has a row of its own, whatever its cells are called.
            query = query.copy()
            query.loc[query["is_apart"], ["group", "voted"]] = -1
        yield Comparison(
            distinct[code], query, reference, Counts.of(query, shape), reference_counts, pairings
        )


def _of_conditions(roster: Roster, cells: pd.DataFrame, shape: tuple[int, int]) -> Iterator[Comparison]:
    (control_name, control), *others = cells.groupby("condition", observed=True)
    control_counts = Counts.of(control, shape)
    confounded = [name for name, query in others if _is_confounded(query, control)]
    if confounded:
        warn(
            f"Condition and batch cannot be told apart for {', '.join(map(repr, confounded))} against "
            f"{control_name!r}: one of the two is a single batch or sample. Any difference may be a batch "
            "effect, or that donor's. It takes several samples of each, in several batches or in the same."
        )
    for name, query in others:
        counts = Counts.of(query, shape), control_counts
        yield Comparison(name, query, control, *counts, roster.pairings, True, name in confounded)


def _is_confounded(query: pd.DataFrame, control: pd.DataFrame) -> bool:
    """Tell whether a condition is a single batch or sample, which holds no cell of the other."""
    for column in ("side", "sample"):
        ours, theirs = set(query[column].unique()), set(control[column].unique())
        if not ours & theirs and min(len(ours), len(theirs)) == 1:
            return True
    return False
