"""Divide the reference's cells into types, or into stretches of a course."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from sgw import _store
from sgw._input import checks
from sgw._input.labels import as_labels, is_quantity
from sgw._settings import Settings
from sgw._workflows.transfer.routes import Routes, has_value

N_STRETCHES = 10  # quantile bins of a continuous course


@dataclass(frozen=True)
class Groups:
    """The groups of the cells in the first side's object.

    A course has two more, which hold none of them: for what lies before its start, and after its end.
    """

    labels: pd.Categorical
    times: np.ndarray | None = None  # of the cells along a course; NaN for none
    bounds: np.ndarray | None = None  # where each of its groups starts and ends

    @classmethod
    def of(cls, pairings: list[_store.Pairing], groupby: Any, *, over_all_cells: bool = False) -> Self:
        """Read a column. Numbers with many values are cut into stretches, by the reference's cells."""
        side = pairings[0].first.side
        rows = np.arange(side.adata.n_obs) if over_all_cells else all_rows(pairings[0].first)
        values = checks.column(side.adata, groupby, "groupby", side.argument)
        if is_quantity(values):
            times = read_times(values, rows, "groupby", side.argument)
            weights = _store.atlas_weights(side.adata)
            if weights is not None:  # an exported reference is cut as its atlas would be
                rows = np.repeat(rows, weights[rows].astype(int))
            return cls.of_times(times, rows)
        if is_one_object(pairings):
            values = values.where(has_value(pairings, values))
        return cls(as_labels(values).array)

    @classmethod
    def of_times(cls, times: np.ndarray, rows: np.ndarray) -> Self:
        """Cut a course at the quantiles of some `rows`. Up to 20 distinct times get a group each."""
        row_times = pd.Series(times[rows]).dropna()
        if row_times.nunique() <= 2 * N_STRETCHES:
            edges = np.unique(row_times)
            names = edge_names = _format_distinctly(edges)
            bounds = np.column_stack([edges, edges])
            codes = pd.Index(edges).get_indexer(times)
        else:
            edges = np.unique(np.quantile(row_times, np.linspace(0, 1, N_STRETCHES + 1)))
            edge_names = _format_distinctly(edges)
            names = list(map(" to ".join, pairwise(edge_names)))
            bounds = np.column_stack([edges[:-1], edges[1:]])
            codes = np.where(np.isnan(times), -1, np.searchsorted(edges[1:-1], times, "right"))
        labels = pd.Categorical.from_codes(
            codes, [*names, f"before {edge_names[0]}", f"after {edge_names[-1]}"]
        )
        return cls(labels, times, np.vstack([bounds, [-np.inf, edges[0]], [edges[-1], np.inf]]))

    @property
    def codes(self) -> np.ndarray:
        """Each cell's group, or -1."""
        return self.labels.codes.astype(int)

    @property
    def names(self) -> pd.Index:
        """Each group's name."""
        return self.labels.categories

    @property
    def is_course(self) -> bool:
        """Whether the groups are stretches of a course."""
        return self.bounds is not None

    def is_beyond(self, code: int) -> bool:
        """Tell whether a group lies before or after the course."""
        return self.is_course and code >= len(self.names) - 2

    def name_and_bounds(self, code: int) -> tuple[str | None, np.ndarray | None]:
        """Return a group's name and, along a course, its bounds. -1 has neither."""
        if code < 0:
            return None, None
        return self.names[code], None if self.bounds is None else self.bounds[code]


def read_times(values: pd.Series, rows: np.ndarray, argument: str, name: str) -> np.ndarray:
    """Return numbers with NaN for those that are not finite, of which some rows must have one."""
    times = values.astype("Float64").to_numpy(float, na_value=np.nan)
    if not np.isfinite(times[rows]).any():
        raise ValueError(
            f"`{argument}`: the reference has only missing values or infinite ones in "
            f"`{name}.obs[{values.name!r}]`. Pass another column."
        )
    return np.where(np.isfinite(times), times, np.nan)


def by_first_side(pairings: list[_store.Pairing]) -> list[list[_store.Pairing]]:
    """Gather pairings by their first side. There is one, unless several queries were passed first."""
    by_side: dict[tuple[str, str | None], list[_store.Pairing]] = {}
    for pairing in pairings:
        by_side.setdefault((pairing.first.side.argument, pairing.first.side.batch), []).append(pairing)
    return list(by_side.values())


def name_against(pairing: _store.Pairing) -> str:
    """Name a reference that is compared with each of several queries in turn."""
    return f"{pairing.second.name} against {pairing.first.name}"


def with_values_first(pairings: list[_store.Pairing], column: Any) -> list[_store.Pairing]:
    """Turn a pairing of two batches round, if only the second has values in a column."""
    first = pairings[0].first.side
    if (
        len(pairings) == 1
        and is_one_object(pairings)
        and isinstance(column, str)
        and column in first.adata.obs
    ):
        values = checks.column(first.adata, column, "groupby", first.argument)
        if not pairings[0].first.is_pool and not has_value(pairings, values)[first.rows].any():
            return [pairings[0].turned()]
    return pairings


def check_one_reference(pairings: list[_store.Pairing]) -> None:
    """Refuse several queries in the reference's place."""
    if len(by_first_side(pairings)) > 1:
        raise ValueError("`adata1` is several samples that were mapped. Pass their reference first.")


def in_timed_batches(pairings: list[_store.Pairing], has_time: np.ndarray) -> np.ndarray:
    """Mark all cells of the batches that have times: any without one is off the course, and gets none."""
    is_in_timed_batch = has_time.copy()
    for rows in (end.side.rows for end in _store.sides_of(pairings)):
        is_in_timed_batch[rows] = has_time[rows].any()
    return is_in_timed_batch


def matched_anew(
    pairings: list[_store.Pairing], is_giver: np.ndarray, key: str, settings: Settings
) -> list[_store.Pairing]:
    """Return the pairings through which `transfer` would carry values among batches without a reference."""
    values = pd.Series(np.where(is_giver, 0.0, np.nan))  # routes depend only on which values are missing
    routes = Routes(pairings, is_one_object(pairings), key, settings)
    return [delivery.pairings[0] for delivery in routes.deliveries(values)]


def is_one_object(pairings: list[_store.Pairing]) -> bool:
    """Tell whether the sides are the batches of one object."""
    return pairings[0].first.side.argument == pairings[0].second.side.argument


def all_rows(end: _store.End) -> np.ndarray:
    """Return the rows of all cells that a side stands for: a large reference or a pool holds only some."""
    if end.is_pool:
        return np.arange(end.side.adata.n_obs)
    return np.sort(np.append(end.side.rows, end.bystanders))


def _format_distinctly(numbers: np.ndarray) -> list[str]:
    """Write numbers with the fewest significant digits, from three, that keep them different."""
    options = (
        [np.format_float_positional(number, digits, fractional=False, trim="-") for number in numbers]
        for digits in range(3, 18)
    )
    return next(names for names in options if len(set(names)) == len(names))
