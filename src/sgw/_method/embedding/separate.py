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

WIDEST_EMBEDDING = 128  # a wider one is reduced by PCA
CELLS_FITTED, FEWEST_FITTED = 6_000, 30  # over all sides, and of each: enough to tell its scale


def separate_points(
    expressions: dict[int, Expression],
    given: dict[int, Matrix],
    by_lsi: Collection[int],
    n_pcs: int | None,
    settings: Settings,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Return each side's points. Measurements and given embeddings are keyed by the side's position."""
    n_sides, n_components = len(expressions | given), n_pcs or settings.n_components
    by_pca = [index for index in expressions if index not in given and index not in by_lsi]
    wide = [index for index in given if min(given[index].shape[1], n_pcs or np.inf) > WIDEST_EMBEDDING]
    wide_matrices = [given[index] for index in wide]
    wide_expressions = survey(wide_matrices, n_fitted(wide_matrices, n_sides), rng, as_is=True)
    components = [
        *lsi_components([expressions[index] for index in by_lsi], n_components, settings),
        *pca.own_components([expressions[index] for index in by_pca], n_components, settings),
        *pca.own_components(wide_expressions, WIDEST_EMBEDDING, settings),
    ]
    points = dict(zip([*by_lsi, *by_pca, *wide], components, strict=True))
    for index in given.keys() - points.keys():
        points[index] = _without_depth(leading_columns(given[index], n_pcs), given[index].name, settings)
    return [points[index] for index in range(n_sides)]


def _without_depth(points: np.ndarray, name: str, settings: Settings) -> np.ndarray:
    """Scale rows to unit length if they fan out from the origin, as cells' scores on topics or factors do.

    A subset of the cells of a PCA can lie to one side of the origin too, but has negative values.
    """
    if points.shape[1] < settings.fewest_dimensions or points.min() < 0:
        return points
    sample = points[:: len(points) // 20_000 + 1].astype(float)
    sample /= np.abs(sample).max() or 1
    short, long = np.quantile(sample @ sample.mean(axis=0), [0.05, 0.95])
    if not 0 < settings.same_depth_ratio * short < long:
        return points
    info(f"the rows of `{name}` differ in depth: scaled each to unit length")
    return unit_rows(points / np.abs(points).max())


def n_fitted(matrices: list[Matrix], n_sides: int) -> int:
    """Return the most cells to sample of a side. Among batches, large ones get what small ones leave."""
    if n_sides <= 2 or not matrices:
        return CELLS_FITTED // n_sides
    sizes = np.sort([matrix.shape[0] for matrix in matrices])
    shares = (CELLS_FITTED - np.cumsum(sizes) + sizes) // np.arange(len(sizes), 0, -1)
    return int(np.clip(shares.max(), FEWEST_FITTED, CELLS_FITTED // 2))


def leading_columns(matrix: Matrix, n_columns: int | None) -> np.ndarray:
    """Read the first `n_columns` of an embedding, or all if that is None."""
    dtype = np.float32 if matrix.data.dtype == np.float32 else float
    return matrix.read(np.arange(matrix.shape[1])[:n_columns], dtype)
