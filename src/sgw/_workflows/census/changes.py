"""Tell whether the features of a group have moved between the two sides of a comparison.

A feature's effect is the lower confidence bound of the standardised difference of its mean logs:

    effect = |mean1 - mean2| / max(sd1, sd2) - t * sqrt(1 / (n1 - 1) + 1 / (n2 - 1))

where t is Student's two-sided quantile, with Bonferroni's correction over features and groups. A group has
changed if an effect exceeds `settings.min_change`. Between conditions that have replicates, the samples'
means must differ too. Nothing is subtracted for the batch: what all types share may be the response.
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

N_CELLS_AVERAGED = 500  # of a group on one side; with replicates, they are divided among the samples
MIN_CELLS_PER_SAMPLE = 25  # the floor of that quota
N_CELLS_PER_READ = 20_000  # whole groups are read in chunks of about this size, to bound memory
MIN_CELLS_TESTED = 2  # on each side, or there is no variance
MIN_SAMPLES_TO_REFUTE = 3  # on each side, for the samples to rule out a change that the cells show
DEVIATION_FLOOR = 1e-3  # of the features' typical deviation, added to each
PRIOR_DOF = 4  # the degrees of freedom that the other features lend to a variance between samples
FAMILY_WISE_ERROR = 0.01  # the risk of calling any group of a comparison changed by chance
FALSE_DISCOVERY_RATE = 0.05  # among the features that vary between samples


class Change(NamedTuple):
    """The result of comparing one group's features."""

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
    """Return the change of each group in `codes`, from cells of a roster with an `expression_group`."""
    if features is None or not len(query):
        return [Change("undetermined", Contrast.empty(), 0)] * len(codes)
    namings = features.namings(sides[query["side"].iloc[0]].argument)
    query = _subsample(query[query["expression_group"].isin(codes)], by_sample)
    reference = _subsample(reference[reference["expression_group"].isin(codes)], by_sample)
    cells = pd.concat([query.assign(is_query=True), reference.assign(is_query=False)])
    group_sizes = cells["expression_group"].value_counts().reindex(codes, fill_value=0).to_numpy()
    chunk_of_group = (np.cumsum(group_sizes) - group_sizes) // N_CELLS_PER_READ
    group_changes = []
    for chunk_index in np.unique(chunk_of_group):
        chunk_codes = codes[chunk_of_group == chunk_index]
        chunk = cells[cells["expression_group"].isin(chunk_codes)].sort_values("side", kind="stable")
        rows_by_side = chunk["row"].groupby(chunk["side"])
        chunk_sides = [replace(sides[side], rows=rows.to_numpy()) for side, rows in rows_by_side]
        values = features.read_common(chunk_sides) if chunk_sides else sparse.csr_matrix((0, len(namings[0])))
        groups = chunk["expression_group"].to_numpy()
        is_query = chunk["is_query"].to_numpy()
        samples = chunk["sample"].cat.codes.to_numpy()
        for code in chunk_codes:
            members = [np.flatnonzero((groups == code) & is_on_side) for is_on_side in (is_query, ~is_query)]
            replicates = [samples[rows] for rows in members] if by_sample else None
            expression = [values[rows] for rows in members]
            alpha = FAMILY_WISE_ERROR / len(codes)
            group_changes.append(_test_group(expression, replicates, namings, alpha, settings))
    if all(change.verdict != "changed" for change in group_changes):
        return group_changes
    group_changes = _with_shared_shift(group_changes, settings)
    # Where others have changed, it means little that a few cells show no change.
    return [
        change._replace(verdict="undetermined")
        if change.verdict == "shared" and change.n_cells < settings.smallest_population
        else change
        for change in group_changes
    ]


def _with_shared_shift(group_changes: list[Change], settings: Settings) -> list[Change]:
    """Add what most groups show: the median difference of each feature that clearly differs in two."""
    contrasts = [
        change.contrast for change in group_changes if change.n_cells >= settings.smallest_population
    ]
    if len(contrasts) < 2:
        return group_changes
    shift = np.median([contrast.means[:, 0] - contrast.means[:, 1] for contrast in contrasts], axis=0)
    n_agreeing = np.sum([contrast.differences * shift > 0 for contrast in contrasts], axis=0)
    shift[n_agreeing < 2] = 0
    return [
        change._replace(contrast=replace(change.contrast, shared_shift=shift)) for change in group_changes
    ]


def _subsample(cells: pd.DataFrame, by_sample: bool) -> pd.DataFrame:
    """Keep evenly spaced cells of each group, enough for a mean: of each sample, if they are replicates."""
    strata, quota = ["expression_group"], N_CELLS_AVERAGED
    if by_sample:
        strata.append("sample")
        quota = max(N_CELLS_AVERAGED // max(cells["sample"].nunique(), 1), MIN_CELLS_PER_SAMPLE)
    by_stratum = cells.groupby(strata, observed=True)["row"]
    ranks = by_stratum.cumcount().to_numpy()
    sizes = by_stratum.transform("size").to_numpy()
    # This holds wherever `ranks * quota / sizes` reaches the next whole number, and so `quota` times.
    return cells[ranks * quota % sizes < quota]


def _test_group(
    expression: list[sparse.csr_matrix],
    replicates: list[np.ndarray] | None,
    namings: list[pd.Index],
    alpha: float,
    settings: Settings,
) -> Change:
    """Test one group. For query and reference, the lists hold cells x features, and each cell's sample."""
    n_cells = np.array([side.shape[0] for side in expression])
    blank = np.full((2, len(namings[0])), np.nan)
    # Both are sides x features.
    means, mean_squares = np.stack([moments(side) if side.shape[0] else blank for side in expression], axis=1)
    if n_cells.min() < MIN_CELLS_TESTED:
        return Change("undetermined", Contrast(namings, np.zeros(means.shape[1]), means.T), n_cells.min())
    variances = np.maximum(mean_squares - means**2, 0)
    differences = means[0] - means[1]
    # The larger variance counts, as a few cells may all miss a feature by chance.
    deviations = np.sqrt(variances.max(axis=0)) + DEVIATION_FLOOR * np.sqrt(variances.mean()) + 1e-6
    standardised = np.abs(differences) / deviations
    standard_error = np.sqrt(np.sum(1 / (n_cells - 1)))
    is_replicated = np.ones(len(differences), bool)
    if replicates is not None:
        is_replicated = _differ_between_samples(expression, replicates, deviations, settings)

    def effects(dof: int) -> np.ndarray:
        quantile = -stdtrit(dof, alpha / 2 / len(differences))
        return standardised - standard_error * quantile

    # The strict test has only the smaller side's degrees of freedom, which leaves a few cells next to no
    # power. So a change stays possible if it is twice the limit with the pooled degrees of freedom, or if the
    # cells show it and the samples are too few to refute it.
    strict = effects(n_cells.min() - 1)
    half_pooled = effects(n_cells.sum() - 2) / 2
    confirmed = strict * is_replicated
    n_samples = 0 if replicates is None else min(len(np.unique(samples)) for samples in replicates)
    can_refute = n_samples >= MIN_SAMPLES_TO_REFUTE
    possible = half_pooled * is_replicated if can_refute else np.maximum(half_pooled, strict)
    if confirmed.max() > settings.min_change:
        verdict = "changed"
    else:
        verdict = "undetermined" if possible.max() > settings.min_change else "shared"
    return Change(verdict, Contrast(namings, np.where(confirmed > 0, differences, 0), means.T), n_cells.min())


def _differ_between_samples(
    expression: list[sparse.csr_matrix],
    replicates: list[np.ndarray],
    deviations: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """Mark the features whose means in the samples differ; none, if a side has the group in only one.

    This is a moderated t-test (Smyth 2004), on the features that vary enough over all samples to hold a
    change. That filter does not see the conditions, so it leaves the test valid (Bourgon et al. 2010).
    The p-values are corrected by Benjamini-Hochberg.
    """
    from scipy.stats import false_discovery_control  # slow to import, and needed only here

    means = []  # for each side, samples x features
    for values, samples in zip(expression, replicates, strict=True):
        distinct, codes = np.unique(samples, return_inverse=True)
        averaging = row_normalised(by_rows(codes[:, None], 1, len(distinct)).T)
        means.append((averaging @ values).toarray() / deviations)
    n_samples = np.array(list(map(len, means)))
    if n_samples.min() < 2:
        return np.zeros(len(deviations), bool)
    # The deviation over all samples that a change of `min_change` causes by itself.
    min_deviation = settings.min_change * np.sqrt(n_samples.prod()) / n_samples.sum()
    is_tested = np.vstack(means).std(axis=0) >= min_deviation
    if not is_tested.any():
        return is_tested
    query, reference = (side[:, is_tested] for side in means)
    scatter = n_samples[0] * query.var(axis=0) + n_samples[1] * reference.var(axis=0)
    dof = n_samples.sum() - 2
    variances = (scatter + PRIOR_DOF * scatter.mean() / dof) / (dof + PRIOR_DOF)
    standard_errors = np.sqrt(variances * np.sum(1 / n_samples) + 1e-12)
    t_values = np.abs(query.mean(axis=0) - reference.mean(axis=0)) / standard_errors
    p_values = 2 * stdtr(dof + PRIOR_DOF, -t_values)
    differs = is_tested.copy()
    differs[is_tested] = false_discovery_control(p_values) <= FALSE_DISCOVERY_RATE
    return differs
