"""Give the cells of both sides their aligned times, and compare the features along them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sgw import _store
from sgw._input.sides import Side
from sgw._method import trends
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.chunks import thinned
from sgw._runtime.csr import with_values
from sgw._runtime.progress import reporting
from sgw._runtime.warnings import warn
from sgw._settings import Settings
from sgw._workflows.census.ends import beyond_the_ends
from sgw._workflows.census.groups import (
    all_rows,
    check_one_reference,
    in_timed_batches,
    is_one_object,
    matched_anew,
    read_times,
    with_values_first,
)
from sgw._workflows.census.votes import is_among_labelled, with_itself
from sgw._workflows.features import CommonFeatures
from sgw._workflows.transfer.carry import Carrier

MAX_CELLS = 10_000  # of a side; more would not sharpen a mean
MIN_WINDOWS = 2  # of time, to make a course
MAX_LOG_VALUE = 30.0  # larger values are clipped before `expm1`, which could overflow


class Course(NamedTuple):
    """How the features differ along a course, and what lies beyond it."""

    namings: list[pd.Index]
    trends: trends.Trends
    n_before: int
    n_after: int

    @property
    def order(self) -> np.ndarray:
        """The features, the most different first. Offsets may be the batch's, so they rank lower."""
        kinds = self.trends.kinds
        ranks = np.select([kinds == "same", kinds == "offset"], [2, 1], 0)
        return np.lexsort((-np.abs(self.trends.differences), -self.trends.effects, ranks))


@reporting("Comparing the courses")
def compare_courses(pairings: list[_store.Pairing], time: Any, key: str, settings: Settings) -> Course:
    """Compare all queries, as one, with the reference."""
    check_one_reference(pairings)
    pairings = with_values_first(pairings, time)
    first = pairings[0].first
    values = replace(first.side, rows=np.arange(first.side.adata.n_obs)).column(time, "time")
    if not pd.api.types.is_numeric_dtype(values) or pd.api.types.is_bool_dtype(values):
        raise TypeError(
            f"`time`: `{first.side.argument}.obs[{time!r}]` holds no numbers. Pass a pseudotime, "
            "or convert it with `.astype(float)`."
        )
    times = read_times(values, all_rows(first), "time", first.side.argument)
    with one_blas_thread():
        if first.is_pool:
            is_giver = np.isfinite(times)
            is_giver = in_timed_batches(pairings, is_giver) if is_one_object(pairings) else is_giver
            pairings = matched_anew(pairings, is_giver, key, settings)
        features = CommonFeatures.of(pairings, settings)
        if features is None:
            raise ValueError("The objects have no features that were paired one to one, so none to compare.")
        beyond = [beyond_the_ends(pairing, times, settings) for pairing in pairings]
        times_by_query = [
            np.where(is_beyond, np.nan, _aligned_times(pairing, times))
            for pairing, is_beyond in zip(pairings, beyond, strict=True)
        ]
        # The reference's times are taken from its neighbours too, or only the query's would be smoothed.
        smoothed_times = _aligned_times(with_itself(pairings[0], settings), times)
        reference, reference_times = _timed_cells([pairings[0].first.side], [smoothed_times])
        queries, query_times = _timed_cells([pairing.second.side for pairing in pairings], times_by_query)
        centres, weights = trends.windows(reference_times, query_times)
        if len(centres) < MIN_WINDOWS:
            raise ValueError(
                f"Too few cells of the query match cells with different values of {time!r} to make a course."
            )
        abundances = _abundances([features.read_common(sides) for sides in (reference, queries)])
        feature_trends = trends.compare(centres, *map(trends.curves, abundances, weights))
    n_before, n_after = (int(np.sum(np.concatenate(beyond) == sign)) for sign in (-1, 1))
    for n_cells, where in ((n_before, "start before"), (n_after, "run on past the end of")):
        if n_cells:
            warn(f"{n_cells:,} cells of the query {where} the reference's course. They are left out.")
    return Course(features.namings(pairings[0].second.side.argument), feature_trends, n_before, n_after)


def _aligned_times(pairing: _store.Pairing, times: np.ndarray) -> np.ndarray:
    """Return the mean time of each cell's matches; NaN if it has none, or is of a lineage without times."""
    times = times[pairing.first.side.rows]
    carrier = Carrier(pairing.plan.T, pairing.second.certainty)
    means, timed_shares = carrier.mean(np.c_[times, np.isfinite(times)]).T
    return np.where(is_among_labelled(np.nan_to_num(timed_shares)), means, np.nan)


def _timed_cells(sides: list[Side], times: list[np.ndarray]) -> tuple[list[Side], np.ndarray]:
    """Keep cells that have a time, evenly spaced along it if there are many."""
    all_times = np.concatenate(times)
    by_time = np.argsort(all_times, kind="stable")[: np.isfinite(all_times).sum()]
    is_kept = np.zeros(len(all_times), bool)
    is_kept[thinned(by_time, MAX_CELLS)] = True
    masks = np.split(is_kept, np.cumsum([len(side.rows) for side in sides])[:-1])
    timed_sides = [replace(side, rows=side.rows[mask]) for side, mask in zip(sides, masks, strict=True)]
    return timed_sides, all_times[is_kept]


def _abundances(logs: list[sparse.csr_matrix]) -> list[sparse.csr_matrix]:
    """Undo the logarithm, so that a factor on a gene is one offset at any level of its expression."""
    lowest = min(values.min() for values in logs)
    if lowest < 0:  # scaled values have no zero, so the lowest stands for it
        logs = [sparse.csr_matrix(values.toarray() - lowest) for values in logs]
    return [
        with_values(values, lambda stored: np.expm1(np.minimum(stored, MAX_LOG_VALUE, dtype=float)))
        for values in logs
    ]
