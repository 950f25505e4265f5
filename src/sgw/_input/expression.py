"""Bring a matrix of measurements to a log scale, and project it, in two passes over its tiles."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from sgw._input.matrix import Matrix, Tile, within

TARGET_SUM = 1e4
LARGEST_LOG_VALUE = 30

Kind = Literal["counts", "log", "centred"]


@dataclass(frozen=True)
class Expression:
    """A matrix, what its values seem to be, and a sample of its rows on a log scale."""

    matrix: Matrix
    kind: Kind
    size_factors: np.ndarray | None  # for counts
    sample: sparse.csr_matrix

    def project(self, columns: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each cell's values at `columns` times `loadings`, their sum, and their sum of squares."""
        order = np.argsort(columns)
        columns, loadings = columns[order], np.column_stack([loadings[order], np.ones(len(columns))])

        def arguments(tile: Tile) -> tuple[Any, ...]:
            which, offsets = within(columns, tile.columns)
            return (
                offsets,
                loadings[which],
                None if self.size_factors is None else self.size_factors[tile.cells],
            )

        totals = np.zeros((self.matrix.shape[0], loadings.shape[1] + 1))
        for tile, part in self.matrix.map(_project_tile, arguments):
            totals[tile.cells] += part
        return totals[:, :-2], totals[:, -2], totals[:, -1]


def survey(matrix: Matrix, n_sampled: int, rng: np.random.Generator, *, as_is: bool = False) -> Expression:
    """Check every value, and draw a sample. Counts are put on a log scale unless `as_is`."""
    chosen = np.sort(rng.permutation(matrix.shape[0])[:n_sampled])
    totals, blocks = np.zeros(matrix.shape[0]), dict[int, list[sparse.csr_matrix]]()
    for tile, (sums, block) in matrix.map(_survey_tile, lambda tile: (within(chosen, tile.cells)[1],)):
        totals[tile.cells] += sums
        blocks.setdefault(tile.cells.start, []).append(block)
    sample = sparse.vstack([sparse.hstack(row, "csr") for row in blocks.values()], "csr")
    kind = "centred" if as_is else _kind(sample)
    size_factors = TARGET_SUM / np.where(totals > 0, totals, 1) if kind == "counts" else None
    sample = _on_log_scale(sample, None if size_factors is None else size_factors[chosen])
    return Expression(matrix, kind, size_factors, sample)


def _kind(sample: sparse.csr_matrix) -> Kind:
    values = sample.data
    if values.min(initial=0) < 0:
        return "centred"
    largest, has_zeros = values.max(initial=0), sample.nnz < np.prod(sample.shape)
    whole = largest > 1 and (values == np.round(values)).all()
    return "counts" if whole or (largest > LARGEST_LOG_VALUE and has_zeros) else "log"


def _survey_tile(values: Any, chosen: np.ndarray) -> tuple[np.ndarray, sparse.csr_matrix]:
    block = sparse.csr_matrix(values[chosen].astype(np.float32))
    block.eliminate_zeros()
    return _on_log_scale(values, None) @ np.ones(values.shape[1]), block


def _on_log_scale(values: Any, size_factors: np.ndarray | None) -> Any:
    """Return float64 values rounded through float32, so that both precisions give one answer."""
    values = values.astype(np.float32, copy=False).astype(float)
    if size_factors is None:
        return values
    if sparse.issparse(values):
        values.data = np.log1p(np.maximum(values.data, 0) * np.repeat(size_factors, np.diff(values.indptr)))
        return values
    return np.log1p(np.maximum(values, 0) * size_factors[:, None])


def _project_tile(
    values: Any, columns: np.ndarray, loadings: np.ndarray, size_factors: np.ndarray | None
) -> np.ndarray:
    values = _on_log_scale(values if len(columns) == values.shape[1] else values[:, columns], size_factors)
    squares = values.power(2) if sparse.issparse(values) else values**2
    return np.column_stack([values @ loadings, squares @ np.ones(len(columns))])
