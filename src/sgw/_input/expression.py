"""Bring matrices of measurements to one log scale, and project them, in a few passes over their tiles.

This is library-size normalisation: value = log(1 + size factor * abundance), where a cell's size factor is
10,000 over its total abundance. Abundances are the stored values with any logarithm undone; see `scales`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from sgw._input.matrix import Matrix, Tile, dense_columns, map_tiles, within
from sgw._input.order import (
    LAST_PRIORITY,
    N_NONZERO,
    PATTERN_HASH,
    hash_sums,
    order_of_rows,
    places_in,
    priorities,
    splitmix64,
)
from sgw._input.scales import Scale, moments, recognise
from sgw._runtime.caching import cached_property
from sgw._runtime.chunks import spans
from sgw._runtime.csr import rows_in_place, unsigned, with_values
from sgw._runtime.kernels import kernel, thread_map

TARGET_SUM = 1e4  # of each cell's abundances
TARGET_TOLERANCE = 0.02  # logged cells whose total is within this share of the target are left as they are
ENTRIES_PER_BLOCK = 2**19  # entries log-transformed at a time, few enough to fit the CPU cache
AS_IS = Scale("centred", "an embedding")  # the scale of values that are not to be transformed


@dataclass(frozen=True)
class Expression:
    """A matrix, what its values seem to be, and a sample of its rows."""

    matrix: Matrix
    scale: Scale
    order: np.ndarray  # of all rows, by a hash of their values
    sampled_values: sparse.csr_matrix  # the first rows in that order
    n_detected: np.ndarray  # for each feature, the cells in which it is not zero
    is_missing: np.ndarray  # for each feature, whether it is NaN throughout
    depths: np.ndarray  # for each cell, the features in which it is not zero
    size_factors: np.ndarray | None = None  # on each cell's abundances; None leaves the values as they are

    @property
    def sampled_rows(self) -> np.ndarray:
        """The rows of the sample."""
        return self.order[: self.sampled_values.shape[0]]

    @cached_property
    def sample(self) -> sparse.csr_matrix:
        """The sampled rows on the log scale."""
        factors = None if self.size_factors is None else self.size_factors[self.sampled_rows]
        return _on_log_scale(self.sampled_values, self.scale, factors)

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's mean and variance in the sample; a variance that is mere rounding is 0."""
        means, squares = moments(self.sample)
        variances = squares - means**2
        return means, variances * (variances > 1e-10 * squares)

    def depth(self, columns: np.ndarray) -> float:
        """Return the median total of a cell's abundances at some columns."""
        indicator = np.isin(np.arange(self.matrix.shape[1]), columns).astype(np.float32)
        values = self.sampled_values
        totals = (with_values(values, self.scale.abundances) if self.scale.base else values) @ indicator
        factors = 1 if self.size_factors is None else self.size_factors[self.sampled_rows]
        return float(np.median(totals * factors))

    def order_by(self, columns: np.ndarray | slice) -> np.ndarray:
        """Order all rows by a hash: of these columns alone, in any order, if every row is in the sample."""
        if len(self.sampled_rows) < len(self.order):
            return self.order
        weights = np.zeros(self.matrix.shape[1], np.uint64)
        weights[columns] = splitmix64(self.n_detected[columns])  # identify a feature by its detection count
        hashes = splitmix64(hash_sums(self.sampled_values, weights)[:, PATTERN_HASH])
        return self.order[np.argsort(hashes, kind="stable")]

    def resampled(self, n_sampled: int) -> Self:
        """Return the same with a sample of so many cells, if that is more than it has."""
        if min(n_sampled, len(self.order)) <= len(self.sampled_rows):
            return self
        rows = self.matrix.rows[self.order[:n_sampled]]
        return replace(self, sampled_values=read_rows([self.matrix], [rows])[0])

    def normalised_over(self, is_counted: np.ndarray) -> Self:
        """Give every cell the same total over some features. Values of an unknown scale are left alone."""
        if self.scale.kind not in ("linear", "log"):
            return self
        totals = np.zeros(self.matrix.shape[0])
        for _, tile, sums in map_tiles(
            [self.matrix],
            _totals_among,
            lambda _, tile: (self.scale, is_counted[tile.columns]),
            keep_nan=True,
        ):
            totals[tile.cells] += sums
        return replace(self, size_factors=_size_factors(totals))

    def times(self, factor: float | np.ndarray) -> Self:
        """Multiply the abundances, of all cells or of each."""
        factors = np.ones(self.matrix.shape[0]) if self.size_factors is None else self.size_factors
        return replace(self, size_factors=factor * factors)


def survey(
    matrices: list[Matrix], n_sampled: int, rng: np.random.Generator, *, as_is: bool = False
) -> list[Expression]:
    """Check every value and draw a sample. Unless `as_is`, abundances become the log of 10,000 a cell."""
    salt = int(rng.integers(2**63))
    totals = [np.zeros(matrix.shape[0]) for matrix in matrices]
    counts = [np.zeros((2, matrix.shape[1]), int) for matrix in matrices]  # see `_TileSurvey`
    hashes = [np.zeros((matrix.shape[0], 3), np.uint64) for matrix in matrices]
    gathered = [_GatheredRows() for _ in matrices]
    bounds = [_priority_bound(matrix, n_sampled) for matrix in matrices]
    for index, tile, tile_survey in map_tiles(
        matrices, _survey_tile, lambda index, tile: (tile.columns.start, salt, bounds[index]), keep_nan=True
    ):
        totals[index][tile.cells] += tile_survey.totals
        counts[index][:, tile.columns] += tile_survey.counts
        hashes[index][tile.cells] += tile_survey.hashes
        gathered[index].add(tile, tile_survey.kept_rows, tile_survey.kept_values)

    for matrix, (_, n_missing) in zip(matrices, counts, strict=True):
        # An outer join leaves whole columns of NaN, which are features that were not measured.
        if (n_missing % matrix.shape[0]).any() or n_missing.all():
            raise matrix.not_finite()
    orders = [
        order_of_rows(sums, matrix.shape[1], salt) for sums, matrix in zip(hashes, matrices, strict=True)
    ]
    sampled_rows = [order[:n_sampled] for order in orders]
    # Tiles of some columns cannot tell which rows to keep, so those rows are read again.
    missed = [index for index, rows in enumerate(sampled_rows) if not gathered[index].holds(rows)]
    missed_rows = [matrices[index].rows[sampled_rows[index]] for index in missed]
    missed_values = read_rows([matrices[index] for index in missed], missed_rows)
    read_again = dict(zip(missed, missed_values, strict=True))

    def recognised(index: int) -> Expression:
        sample = read_again[index] if index in read_again else gathered[index].take(sampled_rows[index])
        scale = AS_IS if as_is else recognise(sample)
        n_detected, n_missing = counts[index]
        return Expression(
            matrix=matrices[index],
            scale=scale,
            order=orders[index],
            sampled_values=sample,
            n_detected=n_detected,
            is_missing=n_missing > 0,
            depths=hashes[index][:, N_NONZERO].astype(np.int32),
        )

    return _normalised(thread_map(recognised, range(len(matrices))), totals)


def _priority_bound(matrix: Matrix, n_sampled: int) -> int:
    """Return the priority up to which a tile keeps rows, so that almost surely enough are kept."""
    # Priorities are uniform, so the number kept is binomial. The margin is six standard deviations.
    share = (n_sampled + 6 * np.sqrt(n_sampled) + 10) / matrix.shape[0]
    if share >= 1:
        return LAST_PRIORITY
    return int(share * LAST_PRIORITY) if matrix.has_whole_rows else 0


class _GatheredRows:
    """Some rows of a matrix, gathered tile by tile. Tiles that start at the same row form a band."""

    def __init__(self) -> None:
        self.rows: dict[int, np.ndarray] = {}
        self.values: dict[int, list[sparse.csr_matrix]] = {}

    def add(self, tile: Tile, rows: np.ndarray, values: sparse.csr_matrix) -> None:
        """Keep some rows of a tile, counted from its first."""
        self.rows[tile.cells.start] = tile.cells.start + rows
        self.values.setdefault(tile.cells.start, []).append(values)

    def holds(self, rows: np.ndarray) -> bool:
        """Tell whether all these rows were kept."""
        return bool(np.isin(rows, np.concatenate(list(self.rows.values()))).all())

    def take(self, rows: np.ndarray) -> sparse.csr_matrix:
        """Return these rows in the order given, and free the others."""
        bands = [band[0] if len(band) == 1 else sparse.hstack(band, "csr") for band in self.values.values()]
        self.values.clear()
        values = bands[0] if len(bands) == 1 else sparse.vstack(bands, "csr")
        del bands
        return values[places_in(np.concatenate(list(self.rows.values())), rows)]


def read_rows(matrices: list[Matrix], rows: list[np.ndarray]) -> list[sparse.csr_matrix]:
    """Read some rows of each matrix's object, in the order given, with NaN as 0."""
    subsets = [matrix.only(np.sort(wanted)) for matrix, wanted in zip(matrices, rows, strict=True)]
    gathered = [_GatheredRows() for _ in matrices]
    for index, tile, values in map_tiles(subsets, _read_tile, lambda *_: (), keep_nan=True):
        gathered[index].add(tile, np.arange(values.shape[0]), values)
    ranks = (np.argsort(np.argsort(wanted)) for wanted in rows)
    return [ascending.take(rank) for ascending, rank in zip(gathered, ranks, strict=True)]


def log_normalised(values: sparse.csr_matrix, scale: Scale, columns: np.ndarray) -> sparse.csr_matrix:
    """Return the log of 10,000 a cell over some columns. Values whose scale cannot be undone stay."""
    if scale.kind != "linear" and scale.base is None:
        return values
    is_counted = np.zeros(values.shape[1], bool)
    is_counted[columns] = True
    totals = _totals_among(values, scale, is_counted)
    return _on_log_scale(values, scale, _size_factors(totals))


def _size_factors(totals: np.ndarray) -> np.ndarray:
    return TARGET_SUM / np.where(totals > 0, totals, 1)


def _normalised(expressions: list[Expression], totals: list[np.ndarray]) -> list[Expression]:
    """Give the cells their size factors. `totals` are the sums of the values as stored."""
    # Logged values of no common total need another pass, which sums their abundances instead.
    uneven = [
        index
        for index, expression in enumerate(expressions)
        if expression.scale.kind == "log" and not expression.scale.total
    ]
    totals = [stored * (index not in uneven) for index, stored in enumerate(totals)]
    for position, tile, sums in map_tiles(
        [expressions[index].matrix for index in uneven],
        _totals_of_tile,
        lambda position, _: (expressions[uneven[position]].scale,),
        keep_nan=True,
    ):
        totals[uneven[position]][tile.cells] += sums

    normalised = []
    for expression, sums in zip(expressions, totals, strict=True):
        if expression.scale.total is not None:
            has_target_sum = np.isclose(expression.scale.total, TARGET_SUM, rtol=TARGET_TOLERANCE)
            if not (expression.scale.base == math.e and has_target_sum):
                expression = expression.times(TARGET_SUM / expression.scale.total)
        elif expression.scale.kind in ("linear", "log"):
            expression = expression.times(_size_factors(sums))
        normalised.append(expression)
    return normalised


class Projection(NamedTuple):
    """A side's cells on some axes, with the moments of each cell's values before projection."""

    points: np.ndarray  # cells x axes
    sums: np.ndarray
    squares: np.ndarray  # the sums of squares


def project(
    expressions: list[Expression],
    columns: list[np.ndarray],
    loadings: list[np.ndarray],
    n_summed: int | None = None,
) -> list[Projection]:
    """Return for each side its cells' values at `columns` times `loadings`, their sum, and sum of squares.

    The sums are over the first `n_summed` columns, or all. A column may be named twice.
    """
    merged = []
    for side_columns, axes in zip(columns, loadings, strict=True):
        distinct, positions = np.unique(side_columns, return_inverse=True)
        is_summed = np.zeros(len(side_columns))
        is_summed[:n_summed] = 1
        # A column that is named twice gets the sum of its loadings. The flags become one more axis.
        merging = sparse.csr_matrix((np.ones(len(side_columns)), (positions, np.arange(len(side_columns)))))
        merged.append((distinct, np.ascontiguousarray(merging @ np.c_[axes, is_summed], np.float32)))

    def arguments(index: int, tile: Tile) -> tuple[Any, ...]:
        used_columns, merged_loadings = merged[index]
        inside, offsets = within(used_columns, tile.columns)
        factors = expressions[index].size_factors
        factors = None if factors is None else factors[tile.cells]
        return offsets, merged_loadings[inside], expressions[index].scale, factors

    matrices = [expression.matrix for expression in expressions]
    # Sums are taken in float64 and rounded once, so that the tiling cannot matter.
    totals = [
        np.zeros((matrix.shape[0], axes.shape[1] + 2), np.float32 if matrix.has_whole_rows else float)
        for matrix, axes in zip(matrices, loadings, strict=True)
    ]
    for index, tile, tile_totals in map_tiles(matrices, _project_tile, arguments, keep_nan=True):
        totals[index][tile.cells] += tile_totals
    rounded = (projected.astype(np.float32, copy=False) for projected in totals)
    return [Projection(projected[:, :-2], projected[:, -2], projected[:, -1]) for projected in rounded]


def _as_float32(values: Any) -> Any:
    """Return float32 with NaN as 0, so that float32 and float64 input give the same result."""

    def convert(entries: np.ndarray) -> np.ndarray:
        entries = entries.astype(np.float32, copy=False)
        return np.nan_to_num(entries) if np.isnan(entries).any() else entries

    return with_values(values, convert)


def _read_tile(values: Any) -> sparse.csr_matrix:
    return _compressed(_as_float32(values))


def _compressed(values: Any) -> sparse.csr_matrix:
    """Return values as CSR, with no stored zero."""
    compressed = sparse.csr_matrix(values)
    if not compressed.data.all():
        compressed = compressed.copy()
        compressed.eliminate_zeros()
    return compressed


class _TileSurvey(NamedTuple):
    """What one pass learns of a tile."""

    totals: np.ndarray  # of each row
    counts: np.ndarray  # 2 x columns: the numbers of values that are not zero, and of those that are NaN
    hashes: np.ndarray  # rows x 3; see `hash_sums`
    kept_rows: np.ndarray  # those that may belong to the sample
    kept_values: sparse.csr_matrix


def _survey_tile(values: Any, first_column: int, salt: int, bound: int) -> _TileSurvey:
    cleaned = _as_float32(values)
    if sparse.issparse(values):
        totals, counts = np.zeros(values.shape[0]), np.zeros((2, values.shape[1]), np.int64)
        _tally(*_kernel_arrays(values), totals, counts)
    else:
        totals = cleaned @ np.ones(values.shape[1])
        counts = np.array([np.count_nonzero(cleaned, axis=0), np.count_nonzero(values != values, axis=0)])
    hashes = hash_sums(cleaned, splitmix64(first_column + np.arange(values.shape[1])))
    rows = np.flatnonzero(priorities(hashes, values.shape[1], salt) <= np.uint64(bound))
    kept_values = _compressed(cleaned if len(rows) == len(totals) else cleaned[rows])
    return _TileSurvey(totals=totals, counts=counts, hashes=hashes, kept_rows=rows, kept_values=kept_values)


def _kernel_arrays(values: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `indptr`, `indices` and `data` in the types that the kernels are compiled for."""
    return *unsigned(values.indptr, values.indices), np.require(values.data, np.float32, ["C", "W"])


@kernel
def _tally(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, totals: np.ndarray, counts: np.ndarray
) -> None:
    """Add up each row, and count each column's values that are not zero, and those that are NaN."""
    for row in range(len(totals)):
        total = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            if values[entry] != values[entry]:
                counts[1, indices[entry]] += 1
            else:
                total += values[entry]
                counts[0, indices[entry]] += values[entry] != 0
        totals[row] = total


def _totals_of_tile(values: Any, scale: Scale) -> np.ndarray:
    return scale.totals(_as_float32(values))


def _totals_among(values: Any, scale: Scale, is_counted: np.ndarray) -> np.ndarray:
    return with_values(_as_float32(values), scale.abundances) @ is_counted.astype(float)


def _on_log_scale(values: Any, scale: Scale, size_factors: np.ndarray | None) -> Any:
    """Return log(1 + size factor * abundance), or the values themselves if there are no size factors."""
    if size_factors is None:
        return values
    factors = size_factors.astype(np.float32)
    factors = np.repeat(factors, np.diff(values.indptr)) if sparse.issparse(values) else factors[:, None]

    def logged(entries: np.ndarray) -> np.ndarray:
        entries = scale.abundances(entries)
        entries *= factors
        entries += 1
        return np.log(entries, out=entries)  # `log1p` is not vectorised

    return with_values(values, logged)


def _project_tile(
    values: Any, columns: np.ndarray, loadings: np.ndarray, scale: Scale, size_factors: np.ndarray | None
) -> np.ndarray:
    """Project a tile, and append the sum of squares over the features flagged in `loadings[:, -1]`."""
    projected = np.zeros((values.shape[0], loadings.shape[1] + 1))
    loading_rows = np.full(values.shape[1], -1, np.int32)
    loading_rows[columns] = np.arange(len(columns))
    buffers = np.empty(len(columns) + 4, np.uint32), np.empty(len(columns) + 4)
    for span in spans(len(projected), ENTRIES_PER_BLOCK // (len(columns) + 1) + 1):
        factors = None if size_factors is None else size_factors[span]
        raw_block = (
            rows_in_place(values, span) if sparse.issparse(values) else dense_columns(values[span], columns)
        )
        block = _on_log_scale(_as_float32(raw_block), scale, factors)
        if sparse.issparse(block):
            _add_products(*_kernel_arrays(block), loading_rows, loadings, projected[span], *buffers)
        else:
            block = block.astype(float)
            projected[span, :-1] = block @ loadings.astype(float)
            projected[span, -1] = np.square(block, out=block) @ loadings[:, -1]
    return projected


@kernel
def _add_products(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    loading_rows: np.ndarray,
    loadings: np.ndarray,
    projected: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Project sparse rows. `loading_rows` has each column's row of `loadings`, or -1 if it is not used.

    The last two arguments are scratch buffers for one cell's entries, plus four of padding.
    """
    for cell in range(len(projected)):
        n_used, squares = 0, 0.0
        for entry in range(indptr[cell], indptr[cell + 1]):  # branchless: the test is unpredictable
            rows[n_used], weights[n_used] = loading_rows[indices[entry]], values[entry]
            n_used += loading_rows[indices[entry]] >= 0
        for padding in range(n_used, n_used + 4):
            rows[padding], weights[padding] = 0, 0.0
        for first in range(0, n_used, 4):  # unrolled by four, or storing the sums would dominate
            a, b, c, d = weights[first], weights[first + 1], weights[first + 2], weights[first + 3]
            i, j, k, m = rows[first], rows[first + 1], rows[first + 2], rows[first + 3]
            for axis in range(loadings.shape[1]):
                projected[cell, axis] += (
                    a * loadings[i, axis]
                    + b * loadings[j, axis]
                    + (c * loadings[k, axis] + d * loadings[m, axis])
                )
        for entry in range(n_used):
            squares += weights[entry] * weights[entry] * loadings[rows[entry], -1]
        projected[cell, -1] = squares
