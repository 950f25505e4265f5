"""Tell from a sample of cells how their values were normalised."""

import math
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Literal

import numpy as np
from scipy import sparse

from sgw._runtime.chunks import spans
from sgw._runtime.csr import with_values

LOG_BASES = math.e, 2.0, 10.0
LARGEST_LOG_VALUE = 30
LARGEST_TOTAL = 1.05e6  # nobody normalises to more than a million
MANY_FEATURES = 100  # with fewer, a cell's total is signal and chance can look like a pattern
ROWS_TESTED = 200

Kind = Literal["linear", "log", "unknown", "centred"]


@dataclass(frozen=True)
class Scale:
    """What values seem to be. "linear" and "log" ones can be turned back into abundances."""

    kind: Kind
    description: str
    base: float | None = None  # of the logarithm, which was taken after adding 1
    total: float | None = None  # of each cell's abundances, where logged cells all have the same
    is_scaled: bool = False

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
        scaled = _is_scaled(sample)
        return Scale("centred", "scaled values or residuals" if scaled else "signed values", is_scaled=scaled)
    largest, is_wide = values.max(initial=0), sample.shape[1] >= MANY_FEATURES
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

    logs = [Scale("log", f"{_logarithm(base)} of counts", base) for base in LOG_BASES]
    candidates = (*logs, linear)
    spread, best = min(((_spread(scale.totals(rows)), scale) for scale in candidates), key=itemgetter(0))
    tolerance = 0.02 if is_wide and best.base else 1e-3  # filtering genes afterwards spreads totals a little
    if spread < tolerance:
        if best.base is None:
            return linear
        total = float(np.median(best.totals(rows)))
        return Scale("log", f"{_logarithm(best.base)} of {total:,.0f} a cell", best.base, total)
    misfit, best = min(((_off_steps(rows, scale), scale) for scale in candidates), key=itemgetter(0))
    if is_wide and misfit < 0.03:
        return best
    if largest <= 1 and _has_long_tail(values):  # so small that a logarithm would have changed nothing
        return linear
    base = 2.0 if np.median(logs[0].totals(rows)) > LARGEST_TOTAL else math.e
    return Scale("unknown", "values on some log scale", base if is_wide else None)


def _is_scaled(sample: sparse.csr_matrix) -> bool:
    """Tell whether each feature has been centred, as by scaling, regressing out or taking residuals."""
    if (sample.data < 0).sum() < np.prod(sample.shape) / 4:
        return False
    means, squares = moments(sample)
    return bool(np.median(means[squares > 0] ** 2 / squares[squares > 0]) < 0.15)


def _logarithm(base: float) -> str:
    return "the log" if base == math.e else f"log{base:.0f}"


def _has_long_tail(values: np.ndarray) -> bool:
    return bool(values.max() > 20 * values.mean())


def _spread(totals: np.ndarray) -> float:
    low, middle, high = np.quantile(totals, [0.1, 0.5, 0.9])
    return max(float((high - low) / middle), 1e-5)  # less is rounding


def _off_steps(rows: sparse.csr_matrix, scale: Scale) -> float:
    """Return how far abundances lie from whole multiples of their cell's smallest; 0.25 by chance."""
    abundances = scale.abundances(rows.data)
    multiples = abundances / np.repeat(
        np.minimum.reduceat(abundances, rows.indptr[:-1]), np.diff(rows.indptr)
    )
    multiples = multiples[(multiples > 1.01) & (multiples < 20)]
    return float(np.abs(multiples - multiples.round()).mean()) if len(multiples) >= rows.shape[0] else 1.0
