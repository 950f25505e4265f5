"""A row for each group of the first side and each new population of the second, with its verdict."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from sgw import _store
from sgw._input.sides import Side
from sgw._method.geometry.neighbors import nearest
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.csr import row_normalised
from sgw._runtime.progress import progress, reporting
from sgw._settings import Settings
from sgw._workflows.census.contrast import Contrast, compared, effects, pooled, thinned
from sgw._workflows.census.groups import Groups, rows_of
from sgw._workflows.populations import Population, guesses, unmatched_populations


@dataclass(frozen=True)
class Part:
    """Some rows of an object, and all the rows of their side."""

    side: Side
    rows: np.ndarray
    among: np.ndarray


@dataclass(frozen=True)
class Row:
    """One population in the query, which may be several samples, and in the reference."""

    batch: str
    label: str | None
    bounds: np.ndarray | None  # of its stretch of a course
    number: int | None  # of a new population
    query: list[Part]
    reference: Part
    confidence: float
    novelty: float
    is_left_out: bool  # whether most of its cells in the reference are unmatched
    features: pd.DataFrame
    risk: float  # of taking any feature of this row for changed by chance

    @property
    def title(self) -> str:
        """A name that no other row of its batch has."""
        near = "" if self.label is None else f", near {self.label}"
        return str(self.label) if self.number is None else f"new {self.number}{near}"

    @property
    def n_cells(self) -> int:
        """Its size in the query."""
        return sum(len(own.rows) for own in self.query)

    @property
    def shares(self) -> np.ndarray:
        """Its share of the query and of the reference."""
        return self._counts / self._totals

    @property
    def log2_abundance(self) -> float:
        """The ratio of those, with half a cell for none."""
        return float(np.subtract(*np.log2(np.maximum(self._counts, 0.5) / self._totals)))

    @property
    def _counts(self) -> np.ndarray:
        return np.array([self.n_cells, len(self.reference.rows)])

    @property
    def _totals(self) -> np.ndarray:
        return np.array([sum(len(own.among) for own in self.query), len(self.reference.among)])

    def verdict(self, settings: Settings) -> str:
        """Call it lost or changed only where chance cannot explain what is seen."""
        if self.number is not None:
            return "new"
        counts, totals = self._counts, self._totals
        is_rarer = (
            stats.hypergeom.cdf(counts[0], totals.sum(), counts.sum(), totals[0]) < settings.trace_share**1.5
        )
        is_gone = counts[0] < settings.negligible_share * self.shares[1] * totals[0]
        # A type that has only shrunk still matches all of the reference's.
        if is_rarer and is_gone and (self.is_left_out or counts[0] < settings.smallest_population):
            return "lost"
        return "changed" if (effects(self.features, self.risk) > settings.least_change).any() else "shared"

    def leading(self, count: int, sign: int) -> list[Any]:
        """List the features that are most clearly higher (1) or lower (-1) in the query."""
        differences = sign * self.features["difference"]
        if self.number is None:
            differences = differences[effects(self.features, self.risk).to_numpy() > 0]
        return differences[differences > 0].nlargest(count).index.tolist()

    @classmethod
    def joined(cls, rows: list[Self], samples: list[Part], name: str) -> Self:
        """Make one row of the same population in several samples, some of which may lack it."""
        found = {id(own.query[0].among): own.query[0] for own in rows}
        present = [own for own in rows if own.n_cells] or rows
        sizes = [max(own.n_cells, 1) for own in present]
        return replace(
            max(rows, key=lambda own: own.n_cells),
            batch=name,
            query=[found.get(id(own.among), own) for own in samples],
            confidence=float(np.average([own.confidence for own in present], weights=sizes)),
            novelty=float(np.average([own.novelty for own in present], weights=sizes)),
            is_left_out=all(own.is_left_out for own in rows),
            features=pooled([own.features for own in present]),
        )


@reporting("Comparing populations")
def census(
    pairings: list[_store.Pairing], groupby: Any, fewest: int, settings: Settings, *, only_new: bool = False
) -> list[list[Row]]:
    """Return the rows of each pairing: its groups in their order, then its new populations."""
    groups = [None if groupby is None else Groups.of(own, groupby) for own in pairings]
    with one_blas_thread():
        new = unmatched_populations(pairings, fewest)
        return [
            _rows(pairing, own, [found for found in new if found.pairing is pairing], only_new, settings)
            for pairing, own in progress(list(zip(pairings, groups, strict=True)), "Comparing their features")
        ]


def _rows(
    pairing: _store.Pairing, groups: Groups | None, new: list[Population], only_new: bool, settings: Settings
) -> list[Row]:
    (first, second), hosts = (pairing.first, pairing.second), _store.hosts_of(pairing.second)
    ours, theirs = np.sort(np.append(second.side.rows, second.bystanders)), rows_of(pairing)
    codes = np.full(first.side.adata.n_obs, -1) if groups is None else groups.labels.codes.astype(int)
    has_match, confidences = pairing.turned().is_matched, np.full(len(second.cells), np.nan)
    found: list[tuple[int, int | None, Contrast]] = []
    apart = _nearest(pairing, new, codes[first.side.rows], groups is not None and groups.bounds is not None)
    if groups is not None and not only_new:
        given, confidences = groups.carried(pairing, settings)
        for own in apart:
            if _mingles(pairing, own[2].own, settings):
                given[own[2].own], confidences[own[2].own] = own[0], 1 - second.novelty[own[2].own]
        apart = [own for own in apart if given[own[2].own[0]] < 0]
        for code in np.setdiff1d(codes[theirs], -1):
            cells = np.flatnonzero(codes[first.side.rows] == code)
            found.append(
                (
                    code,
                    None,
                    Contrast(
                        np.flatnonzero(given == code), cells[has_match[cells] | (not has_match[cells].any())]
                    ),
                )
            )
    found += apart

    def row(code: int, number: int | None, contrast: Contrast, features: pd.DataFrame) -> Row:
        cells, others = contrast.own, (codes[first.side.rows] == code) & (number is None)
        novelties = second.novelty[cells] if len(cells) else first.novelty[others]
        return Row(
            second.name,
            None if groups is None or code < 0 else groups.labels.categories[code],
            None if groups is None or groups.bounds is None or code < 0 else groups.bounds[code],
            number,
            [Part(second.side, ours[np.isin(hosts[ours], cells)], ours)],
            Part(first.side, theirs[(codes[theirs] == code) & (number is None)], theirs),
            float(confidences[cells].mean()) if len(cells) else np.nan,
            float(novelties.mean()) if len(novelties) else np.nan,
            bool(has_match[others].sum() < others.sum() / 2),
            features,
            settings.trace_share / len(found),
        )

    tables = compared(pairing, [own[2] for own in found], settings)
    return [row(*own, table) for own, table in zip(found, tables, strict=True)]


def _mingles(pairing: _store.Pairing, cells: np.ndarray, settings: Settings) -> bool:
    """Tell whether unmatched cells lie among the other side's about as among their own, with no correction.

    Where two sides are all but the same, a rare population can be left out for an accident of sampling.
    """
    if pairing.frame is None:
        return False
    ours, theirs = pairing.second.points, pairing.first.points
    some = ours[thinned(cells)]
    near = nearest(some, np.vstack([ours, theirs]), min(settings.smallest_population, len(cells)))[0][:, 1:]
    return bool(near.size and np.mean(near >= len(ours)) > len(theirs) / (len(ours) + len(theirs)) / 2)


def _where_it_leaves(pairing: _store.Pairing, cells: np.ndarray) -> np.ndarray:
    """Weigh the first side's cells by their matches with the cells that touch a branch."""
    points, matched = pairing.second.points, np.flatnonzero(pairing.is_matched)
    if not len(matched):
        return np.zeros(pairing.plan.shape[0])
    near, distances = (own[:, 0] for own in nearest(points[cells], points[matched], 1))
    touching = matched[near[distances <= np.quantile(distances, 0.25)]]
    return row_normalised(pairing.plan.T)[touching].sum(axis=0).A1


def _nearest(
    pairing: _store.Pairing, new: list[Population], codes: np.ndarray, is_course: bool
) -> list[tuple[int, int | None, Contrast]]:
    """Find the group nearest to each new population. Along a course, that is where it leaves."""
    if not new:
        return []
    guessed = None if is_course else guesses(pairing)
    masses = np.maximum(pairing.plan.sum(axis=0).A1, 1e-300)
    found: list[tuple[int, int | None, Contrast]] = []
    for own in new:
        weights = (
            _where_it_leaves(pairing, own.cells) if guessed is None else guessed[own.cells].sum(axis=0).A1
        )
        code = int(np.bincount(codes + 1, weights * (codes >= 0)).argmax()) - 1
        of_type = codes == code if code >= 0 else weights > 0
        alike = np.flatnonzero(pairing.plan.T @ of_type / masses > 0.5)
        found.append((code, own.number, Contrast(own.cells, np.flatnonzero(of_type), alike)))
    return found
