"""Compare each gene's course on two sides, whose cells have times on one scale.

In overlapping windows of time, a gene's mean abundance in the query and in the reference gives

    log2(query / reference) = offset + deviation(time)

The offset absorbs a constant factor on the gene, such as a batch effect. It is the weighted median over the
windows, so a difference in part of the course stays out of it. The gene's effect is its largest deviation
beyond three standard errors. If moving the reference's curve in time explains most of the deviation, the gene
is earlier or later in the query.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sgw._runtime.csr import with_values

N_BINS = 40  # at most; each bin's cells get one weight, so that both sides have one density over time
CELLS_PER_BIN = 5  # at least, on average, on the smaller side
WINDOW_HALF_WIDTH = 0.12  # of the triangular kernel, as a share of the cells
N_STANDARD_ERRORS = 3.0  # taken off a difference to give its effect
MIN_EFFECT = 0.25  # in log2: a smaller effect counts as no difference
FLOOR_SHARE = 0.1  # of a gene's highest mean, added to all its means to damp ratios of trace amounts
PSEUDOCOUNT = 3  # counts added to each window, for the same reason
MAX_SHIFT = 0.3  # the largest shift in time that is tried, as a share of the windows
MIN_EXPLAINED = 0.75  # the share of the squared deviations that a shift must remove


class Curves(NamedTuple):
    """Windows x genes, for one side."""

    means: np.ndarray
    variances: np.ndarray  # of those means
    count_steps: np.ndarray  # what one more count would add to a mean

    def take(self, windows: np.ndarray | slice, genes: np.ndarray | slice) -> "Curves":
        """Return some windows of some genes."""
        return Curves(*(values[windows][:, genes] for values in self))


class Trends(NamedTuple):
    """Each of the first arrays has an entry for each gene, on the scale of log2 or of the time."""

    kinds: np.ndarray  # "earlier", "later", "shape", "offset" or "same"
    effects: np.ndarray  # a lower bound on the size of the difference
    differences: np.ndarray  # at its peak, beyond the offset; or the offset, if there is no more than that
    offsets: np.ndarray
    shifts: np.ndarray  # NaN unless it is earlier or later
    spans: np.ndarray  # genes x (start, peak, end); NaN unless the difference is local in time
    times: np.ndarray  # of the windows
    curves: tuple[Curves, Curves]  # of the reference and the query


def windows(reference_times: np.ndarray, query_times: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the windows' times, and for each side windows x cells, with rows that sum to 1.

    Only times at which both sides have cells get a window.
    """
    start = max(reference_times.min(initial=np.inf), query_times.min(initial=np.inf))
    end = min(reference_times.max(initial=-np.inf), query_times.max(initial=-np.inf))
    sides = reference_times, query_times
    are_inside = [(times >= start) & (times <= end) for times in sides]
    n_bins = min(min(int(is_inside.sum()) for is_inside in are_inside) // CELLS_PER_BIN, N_BINS)
    if not n_bins:
        return np.zeros(0), []
    edges = np.unique(np.quantile(reference_times[are_inside[0]], np.arange(1, n_bins) / n_bins))
    bins = np.arange(len(edges) + 1)[:, None]
    members = [  # for each side, bins x cells
        (np.searchsorted(edges, times, "right") == bins) & is_inside
        for times, is_inside in zip(sides, are_inside, strict=True)
    ]
    sizes = np.array([side.sum(axis=1) for side in members])
    is_shared = sizes.min(axis=0) > 0
    sizes, members = sizes[:, is_shared], [side[is_shared] for side in members]
    quantiles = (np.cumsum(sizes[0]) - sizes[0] / 2) / max(sizes[0].sum(), 1)
    # A triangular kernel over the reference's quantiles. A bin counts by the harmonic mean of its two sizes.
    triangles = np.maximum(1 - np.abs(quantiles[:, None] - quantiles) / WINDOW_HALF_WIDTH, 0)
    kernel = triangles / (1 / sizes).sum(axis=0)
    kernel /= kernel.sum(axis=1, keepdims=True)
    weights = [kernel @ (side / size[:, None]) for side, size in zip(members, sizes, strict=True)]
    return weights[0] @ reference_times, weights


def curves(abundances: sparse.csr_matrix, weights: np.ndarray) -> Curves:
    """Return weighted means of cells x genes."""
    means = weights @ abundances
    mean_squares = weights @ with_values(abundances, np.square)
    variances = np.maximum(mean_squares - means**2, 0)
    inverse_sizes = (weights**2).sum(axis=1, keepdims=True)
    # The size of one count, or burst, is a gene's variance over its mean, or cells' least value if larger.
    row_starts = abundances.indptr[:-1][np.diff(abundances.indptr) > 0]
    least_values = np.minimum.reduceat(abundances.data, row_starts)
    fano_factors = variances.sum(axis=0) / np.maximum(means.sum(axis=0), 1e-12)
    count_sizes = np.maximum(fano_factors, least_values.mean())
    count_steps = count_sizes * inverse_sizes + 1e-12
    return Curves(means, variances * inverse_sizes + count_steps**2, count_steps)


def compare(times: np.ndarray, reference: Curves, query: Curves) -> Trends:
    """Say how each gene's curves differ."""
    fit = _fit(reference, query)
    excess = np.abs(fit.deviations) - N_STANDARD_ERRORS * fit.errors
    peaks, genes = excess.argmax(axis=0), np.arange(excess.shape[1])
    effects = np.maximum(excess[peaks, genes], 0)
    is_local = effects > MIN_EFFECT
    offset_effects = np.maximum(np.abs(fit.offsets) - N_STANDARD_ERRORS * fit.offset_errors, 0)
    is_offset = ~is_local & (offset_effects > MIN_EFFECT)

    shifts = np.full(len(genes), np.nan)
    shifts[is_local] = _shifts(
        times, reference.take(slice(None), is_local), query.take(slice(None), is_local)
    )
    kinds = np.select(
        [shifts < 0, shifts > 0, is_local, is_offset], ["earlier", "later", "shape", "offset"], "same"
    )
    spans = np.where(is_local[:, None], _spans(times, fit.deviations, peaks), np.nan)
    return Trends(
        kinds=kinds,
        effects=np.where(is_offset, offset_effects, effects),
        differences=np.where(is_offset, fit.offsets, fit.deviations[peaks, genes]),
        offsets=fit.offsets,
        shifts=shifts,
        spans=spans,
        times=times,
        curves=(reference, query),
    )


class _Fit(NamedTuple):
    offsets: np.ndarray
    offset_errors: np.ndarray
    deviations: np.ndarray  # windows x genes
    errors: np.ndarray  # the standard errors of those


def _fit(reference: Curves, query: Curves) -> _Fit:
    """Split the log ratios into an offset and deviations. Errors are by the delta method."""
    count_steps = np.maximum(reference.count_steps, query.count_steps)
    reference_levels, query_levels = reference.means + count_steps, query.means + count_steps
    variances = reference.variances / reference_levels**2 + query.variances / query_levels**2 + 1e-6
    offsets = _weighted_median(np.log2(query_levels / reference_levels), 1 / np.sqrt(variances))
    n_independent = min(len(variances), 1 / WINDOW_HALF_WIDTH)
    offset_errors = np.sqrt(np.pi / 2 / n_independent / np.mean(1 / variances, axis=0)) / np.log(2)

    factors = 2**offsets
    expected, observed = reference.means, query.means / factors
    floor = FLOOR_SHARE * np.maximum(expected, observed).max(axis=0)
    floor = floor + PSEUDOCOUNT * np.maximum(reference.count_steps, query.count_steps / factors)
    errors = np.sqrt(
        reference.variances / (expected + floor) ** 2 + query.variances / (factors * (observed + floor)) ** 2
    )
    return _Fit(offsets, offset_errors, np.log2((observed + floor) / (expected + floor)), errors / np.log(2))


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(values, axis=0)
    cumulative = np.cumsum(np.take_along_axis(weights, order, 0), axis=0)
    middles = (cumulative >= cumulative[-1] / 2).argmax(axis=0)
    return np.take_along_axis(values, order, 0)[middles, np.arange(values.shape[1])]


def _shifts(times: np.ndarray, reference: Curves, query: Curves) -> np.ndarray:
    """Return how much later each gene's curve runs in the query; NaN if no shift explains the difference."""
    max_lag = int(MAX_SHIFT * len(times))
    indices = np.arange(len(times))
    misfits, delays = [], []
    for lag in np.arange(-max_lag, max_lag + 1):
        sources = np.clip(indices - lag, 0, len(times) - 1)  # beyond its ends, a curve is taken to be flat
        fit = _fit(reference.take(sources, slice(None)), query)
        misfits.append(np.sum(fit.deviations**2, axis=0))
        # Windows are not evenly spaced in time, so the delay is read where the curve is steep.
        slopes = np.abs(np.diff(reference.means[sources], axis=0, prepend=reference.means[sources[:1]]))
        delays.append((times - times[sources]) @ slopes / np.maximum(slopes.sum(axis=0), 1e-12))
    best_lags, genes = np.argmin(misfits, axis=0), np.arange(query.means.shape[1])
    unshifted_misfits = misfits[max_lag]
    is_explained = np.min(misfits, axis=0) < (1 - MIN_EXPLAINED) * unshifted_misfits
    return np.where(is_explained, np.array(delays)[best_lags, genes], np.nan)


def _spans(times: np.ndarray, deviations: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return the run of windows around each peak in which the deviation is at least half as large."""
    heights = deviations[peaks, np.arange(len(peaks))]
    is_low = deviations * heights < heights**2 / 2
    indices = np.arange(len(times))[:, None]
    starts = np.where(is_low & (indices < peaks), indices, -1).max(axis=0) + 1
    ends = np.where(is_low & (indices > peaks), indices, len(times)).min(axis=0) - 1
    return np.column_stack([times[starts], times[peaks], times[ends]])
