"""A row for each group of the first side and each doubted population of the second, with its verdict."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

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
from sgw._workflows.census.contrast import Contrast, Surroundings, compared, effects, pooled
from sgw._workflows.census.groups import Groups, rows_of
from sgw._workflows.populations import Population, doubted_populations, guesses

N_LABEL_MARKERS = 20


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
    population: Population | None  # None for a group of the reference
    query: list[Part]
    reference: Part
    confidence: float
    novelty: float
    is_left_out: bool  # whether most of its cells in the reference are unmatched
    features: pd.DataFrame
    risk: float  # of taking any feature of this row for changed by chance

    @property
    def number(self) -> int | None:
        """The number of a doubted population."""
        return None if self.population is None else self.population.number

    @property
    def title(self) -> str:
        """A name that no other row of its batch has."""
        if self.population is None:
            return str(self.label)
        near = "" if self.label is None else f", near {self.label}"
        return f"{self.population.kind} {self.number}{near}"

    @property
    def is_counted_elsewhere(self) -> bool:
        """Whether its cells have a label, and so are in that label's row too."""
        population = self.population
        return population is not None and bool(population.pairing.is_matched[population.cells].any())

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
        """The ratio of those, with half a cell for none. A part of another row has none."""
        if self.is_counted_elsewhere:
            return np.nan
        return float(np.subtract(*np.log2(np.maximum(self._counts, 0.5) / self._totals)))

    @property
    def _counts(self) -> np.ndarray:
        return np.array([self.n_cells, len(self.reference.rows)])

    @property
    def _totals(self) -> np.ndarray:
        return np.array([sum(len(own.among) for own in self.query), len(self.reference.among)])

    def verdict(self, settings: Settings) -> str:
        """Call it lost or changed only where chance cannot explain what is seen."""
        if self.population is not None:
            return self.population.kind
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

    def markers(self, count: int) -> dict[str, list[Any]]:
        """List the markers of its label that it `keeps` and `lacks`, and others that it `gains`."""
        rises, of_label = self.features["rise"], self.features["label_rise"]
        are_marker = (of_label > 0) & (of_label.rank(ascending=False, method="first") <= N_LABEL_MARKERS)
        scores = {
            "keeps": of_label[are_marker & (rises >= of_label / 2)],
            "gains": (rises - of_label.fillna(0).clip(lower=0))[(rises > 0) & ~(of_label >= rises / 2)],
            "lacks": of_label[are_marker & (rises < of_label / 2)],
        }
        return {name: values.nlargest(count).index.tolist() for name, values in scores.items()}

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
    pairings: list[_store.Pairing],
    groupby: Any,
    fewest: int,
    settings: Settings,
    *,
    only_doubted: bool = False,
) -> list[list[Row]]:
    """Return the rows of each pairing: its groups in their order, then its doubted populations."""
    groups = [None if groupby is None else Groups.of(pairing, groupby) for pairing in pairings]
    with one_blas_thread():
        doubted = doubted_populations(pairings, fewest)
        by_pairing = [[found for found in doubted if found.pairing is pairing] for pairing in pairings]
        jobs = progress(list(zip(pairings, groups, by_pairing, strict=True)), "Comparing their features")
        return [_rows(*job, only_doubted, settings) for job in jobs]


class _Subject(NamedTuple):
    """What a row is about."""

    code: int  # of its group, or of the nearest; -1 for none
    population: Population | None
    contrast: Contrast


def _rows(
    pairing: _store.Pairing,
    groups: Groups | None,
    doubted: list[Population],
    only_doubted: bool,
    settings: Settings,
) -> list[Row]:
    (first, second), hosts = (pairing.first, pairing.second), _store.hosts_of(pairing.second)
    ours, theirs = np.sort(np.append(second.side.rows, second.bystanders)), rows_of(pairing)
    codes = np.full(first.side.adata.n_obs, -1) if groups is None else groups.labels.codes.astype(int)
    has_match, confidences = pairing.turned().is_matched, np.full(len(second.cells), np.nan)
    subjects: list[_Subject] = []
    if groups is not None and not only_doubted:
        given, confidences = groups.carried(pairing, settings)
        for code in np.setdiff1d(codes[theirs], -1):
            members = np.flatnonzero(codes[first.side.rows] == code)
            partners = members[has_match[members]] if has_match[members].any() else members
            subjects.append(_Subject(code, None, Contrast(np.flatnonzero(given == code), partners)))
    is_course = groups is not None and groups.bounds is not None
    subjects += _nearest(pairing, doubted, codes[first.side.rows], is_course)

    def row(subject: _Subject, features: pd.DataFrame) -> Row:
        code, population, cells = subject.code, subject.population, subject.contrast.own
        in_reference = (codes == code) & (population is None)
        others = in_reference[first.side.rows]
        novelties = second.novelty[cells] if len(cells) else first.novelty[others]
        return Row(
            second.name,
            None if groups is None or code < 0 else groups.labels.categories[code],
            None if groups is None or groups.bounds is None or code < 0 else groups.bounds[code],
            population,
            [Part(second.side, ours[np.isin(hosts[ours], cells)], ours)],
            Part(first.side, theirs[in_reference[theirs]], theirs),
            float(confidences[cells].mean()) if len(cells) else np.nan,
            float(novelties.mean()) if len(novelties) else np.nan,
            bool(has_match[others].sum() < others.sum() / 2),
            features,
            settings.trace_share / len(subjects),
        )

    return list(map(row, subjects, compared(pairing, [subject.contrast for subject in subjects], settings)))


def _where_it_leaves(pairing: _store.Pairing, cells: np.ndarray) -> np.ndarray:
    """Weigh the first side's cells by their matches with the cells that touch a branch."""
    points, matched = pairing.second.points, np.flatnonzero(pairing.is_matched)
    if not len(matched):
        return np.zeros(pairing.plan.shape[0])
    near, distances = (own[:, 0] for own in nearest(points[cells], points[matched], 1))
    touching = matched[near[distances <= np.quantile(distances, 0.25)]]
    return row_normalised(pairing.plan.T)[touching].sum(axis=0).A1


def _nearest(
    pairing: _store.Pairing, doubted: list[Population], codes: np.ndarray, is_course: bool
) -> list[_Subject]:
    """Find the group nearest to each population. For a new branch of a course, that is where it leaves."""
    if not doubted:
        return []
    matches, is_matched = row_normalised(pairing.plan.T), pairing.is_matched
    guessed = None if is_course else guesses(pairing)
    subjects = []
    for population in doubted:
        cells = population.cells
        if is_matched[cells].any():
            weights = matches[cells].sum(axis=0).A1
        else:
            weights = _where_it_leaves(pairing, cells) if guessed is None else guessed[cells].sum(axis=0).A1
        code = int(np.bincount(codes + 1, weights * (codes >= 0)).argmax()) - 1
        of_type = codes == code if code >= 0 else weights > 0
        alike = np.setdiff1d(np.flatnonzero(matches @ of_type > 0.5), cells)
        unlike = np.setdiff1d(np.flatnonzero(is_matched), np.r_[cells, alike])
        surroundings = Surroundings(alike, unlike, np.flatnonzero(~of_type))
        subjects.append(_Subject(code, population, Contrast(cells, np.flatnonzero(of_type), surroundings)))
    return subjects
