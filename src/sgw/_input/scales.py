"""Tell from a sample of cells how their values were normalised.

The usual recipe is value = log(1 + abundance), where abundance = count * total / (the cell's sum of counts).
Undoing the right logarithm therefore gives every cell the same total or, if features were dropped since,
abundances that are whole multiples of the cell's smallest.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from sgw._runtime.chunks import spans
from sgw._runtime.csr import with_values

LOG_BASES = math.e, 2.0, 10.0  # the bases that are tried
LARGEST_LOG_VALUE = 30  # larger values are not tested for a logarithm
LARGEST_TOTAL = 1.05e6  # nobody normalises to more than a million
MANY_FEATURES = 100  # with fewer, a cell's total is signal and chance can look like a pattern
ROWS_TESTED = 200  # non-empty cells on which each scale is tried
EQUAL_TOTALS_SPREAD = 1e-3  # totals with a smaller relative spread count as equal
FILTERED_TOTALS_SPREAD = 0.02  # the same for many logged genes: filtering them spreads the totals a little
MAX_COUNT_MISFIT = 0.03  # the mean distance from whole multiples below which abundances come from counts
LARGEST_MULTIPLE = 20  # of a cell's smallest abundance, up to which that distance is measured
LONG_TAIL_RATIO = 20  # of the largest value to the mean, beyond which no logarithm seems to have been taken
MAX_MEAN_SHARE = 0.15  # of a centred feature's mean square, the share that its squared mean may make up

Kind = Literal["linear", "log", "unknown", "centred"]


@dataclass(frozen=True)
class Scale:
    """What values seem to be. "linear" and "log" ones can be turned back into abundances."""

    kind: Kind
    description: str
    base: float | None = None  # of the logarithm, which was taken after adding 1
    total: float | None = None  # of each cell's abundances, where logged cells all have the same
    is_scaled: bool = False  # whether each feature has been centred

    def abundances(self, values: np.ndarray) -> np.ndarray:
        """Undo the logarithm, if there is one."""
        if self.base is None:
            return np.maximum(values, 0)
        return np.exp(np.clip(values * math.log(self.base), 0, 60)) - 1  # `expm1` is not vectorised

    def totals(self, values: Any) -> np.ndarray:
        """Return the sum of each row's abundances."""
        return with_values(values, self.abundances) @ np.ones(values.shape[1])


def moments(sample: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean, and mean square."""
    sums = np.zeros((2, sample.shape[1]))
    for span in spans(sample.nnz, max(2**16, 4 * sample.shape[1])):  # copies of this size stay in the cache
        columns, values = sample.indices[span].astype(np.intp), sample.data[span].astype(float)
        sums += [np.bincount(columns, weights, sample.shape[1]) for weights in (values, values * values)]
    return sums[0] / sample.shape[0], sums[1] / sample.shape[0]


def recognise(sample: sparse.csr_matrix) -> Scale:
    """Name the scale by what normalising leaves behind: equal totals, or the steps of single counts."""
    values = sample.data
    if values.min(initial=0) < 0:
        is_scaled = _is_scaled(sample)
        return Scale(
            "centred", "scaled values or residuals" if is_scaled else "signed values", is_scaled=is_scaled
        )
    largest = values.max(initial=0)
    is_wide = sample.shape[1] >= MANY_FEATURES
    # Many features that are 0 or 1 are detections, as binarised peaks are. A few are flags.
    if (largest > 1 or (largest == 1 and is_wide)) and (values == np.round(values)).all():
        return Scale("linear", "counts")
    rows = sample[np.flatnonzero(sample.getnnz(axis=1))[:ROWS_TESTED]].astype(float)
    linear = Scale("linear", "abundances with no logarithm")
    if not rows.nnz:
        return Scale("unknown", "zeros")
    if largest > LARGEST_LOG_VALUE:
        has_zeros = sample.nnz < np.prod(sample.shape)
        return linear if has_zeros or _has_long_tail(values) else Scale("unknown", "values on some log scale")

    logs = [Scale("log", f"{_log_name(base)} of counts", base) for base in LOG_BASES]
    candidates = (*logs, linear)
    spreads = {scale: _relative_spread(scale.totals(rows)) for scale in candidates}
    best = min(candidates, key=spreads.__getitem__)
    tolerance = FILTERED_TOTALS_SPREAD if is_wide and best.base else EQUAL_TOTALS_SPREAD
    if spreads[best] < tolerance:
        if best.base is None:
            return linear
        total = float(np.median(best.totals(rows)))
        return Scale("log", f"{_log_name(best.base)} of {total:,.0f} a cell", best.base, total)

    misfits = {scale: _misfit_to_counts(rows, scale) for scale in candidates}
    best = min(candidates, key=misfits.__getitem__)
    if is_wide and misfits[best] < MAX_COUNT_MISFIT:
        return best
    if largest <= 1 and _has_long_tail(values):  # so small that a logarithm would have changed nothing
        return linear
    # If undoing a natural logarithm gives implausible totals, the base was smaller.
    base = 2.0 if np.median(logs[0].totals(rows)) > LARGEST_TOTAL else math.e
    return Scale("unknown", "values on some log scale", base if is_wide else None)


def _is_scaled(sample: sparse.csr_matrix) -> bool:
    """Tell whether each feature has been centred, as by scaling, regressing out or taking residuals."""
    if (sample.data < 0).sum() < np.prod(sample.shape) / 4:
        return False
    means, squares = moments(sample)
    return bool(np.median(means[squares > 0] ** 2 / squares[squares > 0]) < MAX_MEAN_SHARE)


def _log_name(base: float) -> str:
    return "the log" if base == math.e else f"log{base:.0f}"


def _has_long_tail(values: np.ndarray) -> bool:
    return bool(values.max() > LONG_TAIL_RATIO * values.mean())


def _relative_spread(totals: np.ndarray) -> float:
    """Return the range from the first to the last decile, over the median."""
    low, middle, high = np.quantile(totals, [0.1, 0.5, 0.9])
    return max(float((high - low) / middle), 1e-5)  # less is rounding


def _misfit_to_counts(rows: sparse.csr_matrix, scale: Scale) -> float:
    """Return how far abundances lie from whole multiples of their cell's smallest; 0.25 by chance."""
    abundances = scale.abundances(rows.data)
    smallest = np.minimum.reduceat(abundances, rows.indptr[:-1])
    multiples = abundances / np.repeat(smallest, np.diff(rows.indptr))
    multiples = multiples[(multiples > 1.01) & (multiples < LARGEST_MULTIPLE)]
    return float(np.abs(multiples - multiples.round()).mean()) if len(multiples) >= rows.shape[0] else 1.0
