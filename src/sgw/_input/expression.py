"""Bring matrices of measurements to one log scale, and project them, in a few passes over their tiles."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from sgw._input.matrix import Matrix, Tile, map_tiles, within
from sgw._input.scales import Scale, recognise, with_values

TARGET_SUM = 1e4
AS_IS = Scale("centred", "an embedding")


@dataclass(frozen=True)
class Expression:
    """A matrix, what its values seem to be, and a sample of its rows."""

    matrix: Matrix
    scale: Scale
    sampled_rows: np.ndarray
    sampled_values: sparse.csr_matrix
    n_detected: np.ndarray  # for each feature, the cells in which it is not zero
    size_factors: np.ndarray | None = None  # on each cell's abundances; None leaves the values as they are

    @cached_property
    def sample(self) -> sparse.csr_matrix:
        """The sampled rows on the log scale."""
        factors = None if self.size_factors is None else self.size_factors[self.sampled_rows]
        return _on_log_scale(self.sampled_values, self.scale, factors)

    def times(self, factor: float | np.ndarray) -> Self:
        """Multiply the abundances, of all cells or of each."""
        factors = np.ones(self.matrix.shape[0]) if self.size_factors is None else self.size_factors
        return replace(self, size_factors=factor * factors)


def survey(
    matrices: list[Matrix], n_sampled: int, rng: np.random.Generator, *, as_is: bool = False
) -> list[Expression]:
    """Check every value and draw a sample. Unless `as_is`, abundances become the log of 10,000 a cell."""
    chosen = [np.sort(rng.permutation(own.shape[0])[:n_sampled]) for own in matrices]
    totals = [np.zeros(own.shape[0]) for own in matrices]
    counts = [np.zeros((2, own.shape[1]), int) for own in matrices]
    blocks: list[dict[int, list[sparse.csr_matrix]]] = [{} for _ in matrices]
    for index, tile, (sums, own_counts, block) in map_tiles(
        matrices, _survey_tile, lambda index, tile: (within(chosen[index], tile.cells)[1],), keep_nan=True
    ):
        totals[index][tile.cells] += sums
        counts[index][:, tile.columns] += own_counts
        blocks[index].setdefault(tile.cells.start, []).append(block)

    expressions = []
    for matrix, rows, (n_detected, n_missing), own in zip(matrices, chosen, counts, blocks, strict=True):
        # An outer join leaves whole columns of NaN, which are features that were not measured.
        if (n_missing % matrix.shape[0]).any() or n_missing.all():
            raise matrix.not_finite()
        sample = sparse.vstack([sparse.hstack(row, "csr") for row in own.values()], "csr").astype(float)
        expressions.append(
            Expression(matrix, AS_IS if as_is else recognise(sample), rows, sample, n_detected)
        )
    return _normalised(expressions, totals)


def _normalised(expressions: list[Expression], totals: list[np.ndarray]) -> list[Expression]:
    """Give the cells their size factors. `totals` are the sums of the values as stored."""
    uneven = [
        index for index, own in enumerate(expressions) if own.scale.kind == "log" and not own.scale.total
    ]
    totals = [own * (index not in uneven) for index, own in enumerate(totals)]
    for position, tile, sums in map_tiles(
        [expressions[index].matrix for index in uneven],
        _totals_of_tile,
        lambda position, _: (expressions[uneven[position]].scale,),
        keep_nan=True,
    ):
        totals[uneven[position]][tile.cells] += sums

    normalised = []
    for own, sums in zip(expressions, totals, strict=True):
        if own.scale.total is not None:
            is_usual = own.scale.base == math.e and np.isclose(own.scale.total, TARGET_SUM, rtol=0.02)
            own = own if is_usual else own.times(TARGET_SUM / own.scale.total)
        elif own.scale.kind in ("linear", "log"):
            own = own.times(TARGET_SUM / np.where(sums > 0, sums, 1))
        normalised.append(own)
    return normalised


def project(
    expressions: list[Expression], columns: list[np.ndarray], loadings: list[np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return for each side its cells' values at `columns` times `loadings`, their sum, and sum of squares."""
    orders = [np.argsort(own) for own in columns]
    columns = [own[order] for own, order in zip(columns, orders, strict=True)]
    loadings = [np.c_[own[order], np.ones(len(own))] for own, order in zip(loadings, orders, strict=True)]

    def arguments(index: int, tile: Tile) -> tuple[Any, ...]:
        (which, offsets), factors = within(columns[index], tile.columns), expressions[index].size_factors
        factors = None if factors is None else factors[tile.cells]
        return offsets, loadings[index][which], expressions[index].scale, factors

    matrices = [own.matrix for own in expressions]
    totals = [
        np.zeros((own.shape[0], axes.shape[1] + 1)) for own, axes in zip(matrices, loadings, strict=True)
    ]
    for index, tile, part in map_tiles(matrices, _project_tile, arguments, keep_nan=True):
        totals[index][tile.cells] += part
    return [(own[:, :-2], own[:, -2], own[:, -1]) for own in totals]


def _measured(values: Any) -> Any:
    """Return float64 with NaN as 0, rounded through float32 so that both precisions give one answer."""

    def convert(own: np.ndarray) -> np.ndarray:
        own = own.astype(np.float32, copy=False).astype(float)
        own[np.isnan(own)] = 0
        return own

    return with_values(values, convert)


def _survey_tile(values: Any, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, sparse.csr_matrix]:
    measured = _measured(values)
    block = sparse.csr_matrix(measured[chosen].astype(np.float32))
    block.eliminate_zeros()
    marks = with_values(measured, lambda own: own != 0), with_values(values, lambda own: own != own)
    return measured @ np.ones(values.shape[1]), np.vstack([own.sum(axis=0) for own in marks]), block


def _totals_of_tile(values: Any, scale: Scale) -> np.ndarray:
    return scale.totals(_measured(values))


def _on_log_scale(values: Any, scale: Scale, size_factors: np.ndarray | None) -> Any:
    if size_factors is None:
        return values
    factors = (
        np.repeat(size_factors, np.diff(values.indptr)) if sparse.issparse(values) else size_factors[:, None]
    )
    return with_values(values, lambda own: np.log1p(scale.abundances(own) * factors))


def _project_tile(
    values: Any, columns: np.ndarray, loadings: np.ndarray, scale: Scale, size_factors: np.ndarray | None
) -> np.ndarray:
    values = _measured(values if np.array_equal(columns, np.arange(values.shape[1])) else values[:, columns])
    values = _on_log_scale(values, scale, size_factors)
    return np.column_stack([values @ loadings, with_values(values, np.square) @ np.ones(len(columns))])
