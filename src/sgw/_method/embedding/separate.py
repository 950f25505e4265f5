"""Give each side points of its own: an embedding that the user named, or its LSI, or its PCA."""

from collections.abc import Collection

import numpy as np

from sgw._input.expression import Expression, survey
from sgw._input.matrix import Matrix
from sgw._method.embedding import pca
from sgw._method.embedding.lsi import lsi_components
from sgw._method.geometry.views import unit_rows
from sgw._runtime.log import info
from sgw._settings import Settings

MAX_EMBEDDING_WIDTH = 128  # a wider one is reduced by PCA
N_CELLS_FITTED = 6_000  # over all sides
MIN_CELLS_FITTED = 30  # of each side: enough to tell its scale
MAX_CELLS_FOR_DEPTH = 20_000  # that are looked at to tell whether an embedding's rows differ in depth


def separate_points(
    expressions: dict[int, Expression],
    embeddings: dict[int, Matrix],
    lsi_sides: Collection[int],
    n_pcs: int | None,
    settings: Settings,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Return each side's points. The expressions and the user's embeddings are keyed by the side's index."""
    n_sides = len(expressions | embeddings)
    n_components = n_pcs or settings.n_components
    pca_sides = [index for index in expressions if index not in embeddings and index not in lsi_sides]
    widths = {index: min(matrix.shape[1], n_pcs or np.inf) for index, matrix in embeddings.items()}
    wide_sides = [index for index in embeddings if widths[index] > MAX_EMBEDDING_WIDTH]
    wide_matrices = [embeddings[index] for index in wide_sides]
    wide_expressions = survey(wide_matrices, sample_size(wide_matrices, n_sides), rng, as_is=True)
    components = [
        *lsi_components([expressions[index] for index in lsi_sides], n_components, settings),
        *pca.separate_components([expressions[index] for index in pca_sides], n_components, settings),
        *pca.separate_components(wide_expressions, MAX_EMBEDDING_WIDTH, settings),
    ]
    points = dict(zip([*lsi_sides, *pca_sides, *wide_sides], components, strict=True))
    for index in embeddings.keys() - points.keys():
        matrix = embeddings[index]
        points[index] = _without_depth(leading_columns(matrix, n_pcs), matrix.name, settings)
    return [points[index] for index in range(n_sides)]


def _without_depth(points: np.ndarray, name: str, settings: Settings) -> np.ndarray:
    """Scale rows to unit length if they fan out from the origin, as cells' scores on topics or factors do.

    A subset of the cells of a PCA can lie to one side of the origin too, but has negative values.
    """
    if points.shape[1] < settings.min_dimensions or points.min() < 0:
        return points
    sample = points[:: len(points) // MAX_CELLS_FOR_DEPTH + 1].astype(float)
    sample /= np.abs(sample).max() or 1
    # Depth is a row's length along the mean row.
    shallow, deep = np.quantile(sample @ sample.mean(axis=0), [0.05, 0.95])
    if not 0 < settings.same_depth_ratio * shallow < deep:
        return points
    info(f"the rows of `{name}` differ in depth: scaled each to unit length")
    return unit_rows(points / np.abs(points).max())


def sample_size(matrices: list[Matrix], n_sides: int) -> int:
    """Return the most cells to sample of a side. Among batches, large ones get what small ones leave."""
    if n_sides <= 2 or not matrices:
        return N_CELLS_FITTED // n_sides
    sizes = np.sort([matrix.shape[0] for matrix in matrices])
    # For each batch: the cells that the smaller ones leave, split evenly between it and the larger ones.
    quotas = (N_CELLS_FITTED - np.cumsum(sizes) + sizes) // np.arange(len(sizes), 0, -1)
    return int(np.clip(quotas.max(), MIN_CELLS_FITTED, N_CELLS_FITTED // 2))


def leading_columns(matrix: Matrix, n_columns: int | None) -> np.ndarray:
    """Read the first `n_columns` of an embedding, or all if that is None."""
    dtype = np.float32 if matrix.data.dtype == np.float32 else float
    return matrix.read(np.arange(matrix.shape[1])[:n_columns], dtype)
