"""Tell whether the features of a group have moved between the two sides of a comparison.

A feature's effect is the difference of its mean logs, in standard deviations of a cell, less what chance
explains by a t-test with Bonferroni's correction. Between conditions that have replicates, the samples' means
must differ too. Nothing is subtracted for the batch: what all types share may be the response.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr, stdtrit

from sgw._input.scales import moments
from sgw._input.sides import Side
from sgw._runtime.csr import by_rows, row_normalised
from sgw._settings import Settings
from sgw._workflows.census.contrast import Contrast
from sgw._workflows.features import CommonFeatures

CELLS_AVERAGED, FEWEST_A_SAMPLE, CELLS_A_READ = 500, 25, 20_000
FEWEST_JUDGED = 2  # cells on each side
AMPLE_SAMPLES = 3  # on each side
PRIOR_FREEDOM = 4  # the degrees of freedom that the other features lend to a variance between samples
RISK = 0.01  # of calling any group of a comparison changed by chance
FALSE_DISCOVERY_RATE = 0.05  # among the features that vary between samples


class Change(NamedTuple):
    """What a group's features say."""

    verdict: str  # "shared", "changed" or "undetermined"
    contrast: Contrast
    n_cells: int  # on the side that has fewer


def changes(
    query: pd.DataFrame,
    reference: pd.DataFrame,
    codes: np.ndarray,
    features: CommonFeatures | None,
    sides: list[Side],
    by_sample: bool,
    settings: Settings,
) -> list[Change]:
    """Compare cells of a roster, for each of some groups. Their column `stands_for` names the group."""
    if features is None or not len(query):
        return [Change("undetermined", Contrast.empty(), 0)] * len(codes)
    namings = features.namings(sides[query["side"].iloc[0]].argument)
    parts = [_enough(cells[cells["stands_for"].isin(codes)], by_sample) for cells in (query, reference)]
    cells = pd.concat([parts[0].assign(is_query=True), parts[1].assign(is_query=False)])
    sizes = cells["stands_for"].value_counts().reindex(codes, fill_value=0).to_numpy()
    reads = (np.cumsum(sizes) - sizes) // CELLS_A_READ
    found = []
    for together in (codes[reads == read] for read in np.unique(reads)):
        chosen = cells[cells["stands_for"].isin(together)].sort_values("side", kind="stable")
        by_side = [
            replace(sides[side], rows=rows.to_numpy()) for side, rows in chosen["row"].groupby(chosen["side"])
        ]
        values = features.read_common(by_side) if by_side else sparse.csr_matrix((0, len(namings[0])))
        groups, is_query = chosen["stands_for"].to_numpy(), chosen["is_query"].to_numpy()
        samples = chosen["sample"].cat.codes.to_numpy()
        for code in together:
            places = [np.flatnonzero((groups == code) & side) for side in (is_query, ~is_query)]
            replicates = [samples[side] for side in places] if by_sample else None
            both = [values[side] for side in places]
            found.append(_change(both, replicates, namings, RISK / len(codes), settings))
    if all(change.verdict != "changed" for change in found):
        return found
    found = _with_shared_shift(found, settings)
    # Where others have changed, it means little that a few cells show no change.
    return [
        change._replace(verdict="undetermined")
        if change.verdict == "shared" and change.n_cells < settings.smallest_population
        else change
        for change in found
    ]


def _with_shared_shift(found: list[Change], settings: Settings) -> list[Change]:
    """Add what most groups show: the median difference of each feature that clearly differs in two."""
    judged = [change.contrast for change in found if change.n_cells >= settings.smallest_population]
    if len(judged) < 2:
        return found
    shift = np.median([contrast.means[:, 0] - contrast.means[:, 1] for contrast in judged], axis=0)
    n_agreeing = np.sum([contrast.differences * shift > 0 for contrast in judged], axis=0)
    shift[n_agreeing < 2] = 0
    return [change._replace(contrast=replace(change.contrast, shared_shift=shift)) for change in found]


def _enough(cells: pd.DataFrame, by_sample: bool) -> pd.DataFrame:
    """Keep evenly spaced cells of each group, enough for a mean: of each sample, if they are replicates."""
    by_group = cells.groupby(["stands_for", "sample"] if by_sample else ["stands_for"], observed=True)["row"]
    most = (
        max(CELLS_AVERAGED // max(cells["sample"].nunique(), 1), FEWEST_A_SAMPLE)
        if by_sample
        else CELLS_AVERAGED
    )
    ranks, sizes = by_group.cumcount().to_numpy(), by_group.transform("size").to_numpy()
    # This holds wherever `ranks * most / sizes` reaches the next whole number, and so `most` times.
    return cells[ranks * most % sizes < most]


def _change(
    sides: list[sparse.csr_matrix],
    replicates: list[np.ndarray] | None,
    namings: list[pd.Index],
    risk: float,
    settings: Settings,
) -> Change:
    sizes = np.array([side.shape[0] for side in sides])
    blank = np.full((2, len(namings[0])), np.nan)
    means, squares = np.stack([moments(side) if side.shape[0] else blank for side in sides], axis=1)
    if sizes.min() < FEWEST_JUDGED:
        return Change("undetermined", Contrast(namings, np.zeros(means.shape[1]), means.T), sizes.min())
    variances, differences = np.maximum(squares - means**2, 0), means[0] - means[1]
    # The larger variance counts, as a few cells may all miss a feature by chance.
    deviations = np.sqrt(variances.max(axis=0)) + 1e-3 * np.sqrt(variances.mean()) + 1e-6
    standardised, error = np.abs(differences) / deviations, np.sqrt(np.sum(1 / (sizes - 1)))
    is_replicated = np.ones(len(differences), bool)
    if replicates is not None:
        is_replicated = _differ_between_samples(sides, replicates, deviations, settings)

    def effects(degrees_of_freedom: int) -> np.ndarray:
        return standardised + error * stdtrit(degrees_of_freedom, risk / 2 / len(differences))

    # The variance is trusted only as far as the smaller side tells it, which leaves a few cells next to no
    # power. So a change twice as large by the pooled test is possible, as is one that has few samples.
    by_cells, possible = effects(sizes.min() - 1), effects(sizes.sum() - 2) / 2
    sure = by_cells * is_replicated
    if replicates is not None and min(len(np.unique(samples)) for samples in replicates) >= AMPLE_SAMPLES:
        possible = possible * is_replicated
    else:
        possible = np.maximum(possible, by_cells)
    if sure.max() > settings.least_change:
        verdict = "changed"
    else:
        verdict = "undetermined" if possible.max() > settings.least_change else "shared"
    return Change(verdict, Contrast(namings, np.where(sure > 0, differences, 0), means.T), sizes.min())


def _differ_between_samples(
    sides: list[sparse.csr_matrix], replicates: list[np.ndarray], deviations: np.ndarray, settings: Settings
) -> np.ndarray:
    """Mark the features whose means in the samples differ; none, if a side has the group in only one.

    This is a moderated t-test (Smyth 2004), on the features that vary enough over all samples to hold a
    change. That filter does not see the conditions, so it leaves the test valid (Bourgon et al. 2010).
    """
    from scipy.stats import false_discovery_control  # slow to import, and needed only here

    means = []
    for values, samples in zip(sides, replicates, strict=True):
        distinct, codes = np.unique(samples, return_inverse=True)
        members = row_normalised(by_rows(codes[:, None], 1, len(distinct)).T)
        means.append((members @ values).toarray() / deviations)
    sizes = np.array(list(map(len, means)))
    if sizes.min() < 2:
        return np.zeros(len(deviations), bool)
    is_tested = np.vstack(means).std(axis=0) >= settings.least_change * np.sqrt(sizes.prod()) / sizes.sum()
    if not is_tested.any():
        return is_tested
    first, second = (side[:, is_tested] for side in means)
    scatter, freedom = sizes[0] * first.var(axis=0) + sizes[1] * second.var(axis=0), sizes.sum() - 2
    variances = (scatter + PRIOR_FREEDOM * scatter.mean() / freedom) / (freedom + PRIOR_FREEDOM)
    scores = np.abs(first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(variances * np.sum(1 / sizes) + 1e-12)
    p_values = 2 * stdtr(freedom + PRIOR_FREEDOM, -scores)
    differs = is_tested.copy()
    differs[is_tested] = false_discovery_control(p_values) <= FALSE_DISCOVERY_RATE
    return differs
