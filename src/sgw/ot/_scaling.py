"""The Gibbs kernel with the potentials absorbed, so that an iteration needs products but no `exp`."""

from typing import NamedTuple

import numpy as np

from sgw._runtime.kernels import kernel
from sgw.ot._pattern import Pattern

MAX_LOG_SCALE = 200.0  # far beyond any scale reached between absorptions, and its square is finite
SAFETY_FACTOR = 1 - 1e-12  # keeps the marginals under their bounds in whatever order they are summed


class Scaling(NamedTuple):
    """The plan `diag(row_scale) K diag(exp(shift))`, with the best row scales for that shift."""

    shift: np.ndarray  # of the columns' potentials since `K` was built, in units of epsilon
    row_scale: np.ndarray
    row_mass: np.ndarray
    column_mass: np.ndarray


class Plan(NamedTuple):
    """A feasible plan `exp((f + g - cost) / epsilon)` on a pattern, with its marginals."""

    values: np.ndarray
    f: np.ndarray  # the rows' potentials
    g: np.ndarray  # the columns' potentials
    row_mass: np.ndarray
    column_mass: np.ndarray


class GibbsKernel:
    """`K = exp((f + g - cost) / epsilon)` for the given `g` and the best `f <= gamma`, stored in `out`."""

    def __init__(
        self,
        pattern: Pattern,
        cost: np.ndarray,
        a: np.ndarray,
        g: np.ndarray,
        epsilon: float,
        gamma: float,
        out: np.ndarray,
    ) -> None:
        self.pattern, self.a, self.g, self.epsilon, self.values = pattern, a, g, epsilon, out
        self.f = np.full(len(a), gamma)
        pattern.map_chunks(lambda first, end: self._fill_rows(cost, gamma, first, end))
        # At these, the potentials reach gamma.
        self.max_row_scale = np.exp(np.minimum((gamma - self.f) / epsilon, MAX_LOG_SCALE))
        self.max_shift = (gamma - g) / epsilon

    def _fill_rows(self, cost: np.ndarray, gamma: float, first: int, end: int) -> None:
        """Set these rows of `f` and `K` by log-sum-exp. NumPy's `exp` is vectorised; numba's is not."""
        starts, lengths = self.pattern.starts, self.pattern.lengths
        rows = first + np.flatnonzero(lengths[first:end])
        entries = slice(starts[first], starts[end])
        offsets = starts[rows] - starts[first]
        values = self.values[entries]
        with np.errstate(all="ignore"):  # rows without mass, or with only infinite costs
            np.subtract(self.g.take(self.pattern.indices[entries]), cost[entries], out=values)
            row_max = np.maximum.reduceat(values, offsets)
            row_max[np.isinf(row_max)] = 0
            values -= np.repeat(row_max, lengths[rows])
            values /= self.epsilon
            np.exp(values, out=values)
            log_scale_to_fill = np.log(self.a[rows] / np.add.reduceat(values, offsets))
            is_usable = np.isfinite(log_scale_to_fill)
            f_to_fill = self.epsilon * log_scale_to_fill - row_max
            self.f[rows] = np.where(is_usable, np.minimum(f_to_fill, gamma), gamma)
            log_scale_at_cap = (gamma + row_max) / self.epsilon
            log_scale = np.where(is_usable, np.minimum(log_scale_to_fill, log_scale_at_cap), -np.inf)
            values *= np.repeat(np.exp(log_scale), lengths[rows])

    def scale(self, shift: np.ndarray) -> Scaling:
        """Shift the columns' potentials (in units of epsilon) and fit the rows to them, in one pass."""
        column_scale = np.exp(shift)
        row_scale, row_mass = np.empty_like(self.a), np.empty_like(self.a)
        sums = self.pattern.column_sums(
            _fit_rows, self.values, column_scale, self.a, self.max_row_scale, row_scale, row_mass
        )
        return Scaling(shift, row_scale, row_mass, sums * column_scale)

    def column_potential(self, scaling: Scaling) -> np.ndarray:
        """Return `g` with the shift absorbed."""
        return self.g + self.epsilon * scaling.shift

    def into_plan(self, scaling: Scaling, b: np.ndarray) -> Plan:
        """Overwrite the kernel with the plan, scaling down any column that still exceeds its bound."""
        is_overfull = scaling.column_mass > b
        reduction = SAFETY_FACTOR * np.divide(b, scaling.column_mass, out=np.ones_like(b), where=is_overfull)
        row_mass = np.empty_like(self.a)
        column_mass = self.pattern.column_sums(
            _rescale, self.values, scaling.row_scale, np.exp(scaling.shift) * reduction, row_mass
        )
        f = self.f + self.epsilon * np.log(scaling.row_scale)
        g = self.column_potential(scaling) + self.epsilon * np.log(reduction)
        return Plan(values=self.values, f=f, g=g, row_mass=row_mass, column_mass=column_mass)


@kernel
def _fit_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    first: int,
    end: int,
    sums: np.ndarray,
    values: np.ndarray,
    column_scale: np.ndarray,
    a: np.ndarray,
    max_row_scale: np.ndarray,
    row_scale: np.ndarray,
    row_mass: np.ndarray,
) -> None:
    """Set each row's scale and mass so that it is full or at the cap, and add the scaled row to `sums`."""
    for row in range(first, end):
        total = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            total += values[entry] * column_scale[indices[entry]]
        scale = max_row_scale[row] if total * max_row_scale[row] <= a[row] else a[row] / total
        row_scale[row] = scale
        row_mass[row] = scale * total
        for entry in range(indptr[row], indptr[row + 1]):
            sums[indices[entry]] += values[entry] * scale


@kernel
def _rescale(
    indptr: np.ndarray,
    indices: np.ndarray,
    first: int,
    end: int,
    sums: np.ndarray,
    values: np.ndarray,
    row_scale: np.ndarray,
    column_scale: np.ndarray,
    row_mass: np.ndarray,
) -> None:
    """Scale `values` in place, set each row's mass, and add the row to `sums`."""
    for row in range(first, end):
        total = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            value = values[entry] * row_scale[row] * column_scale[indices[entry]]
            values[entry] = value
            total += value
            sums[indices[entry]] += value
        row_mass[row] = total
