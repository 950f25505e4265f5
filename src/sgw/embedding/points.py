"""Choose what represents the cells, and return it as points."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sgw._chunks import spans
from sgw._input import checks
from sgw._input.expression import Expression, survey
from sgw._input.features import Features, check_use_raw, unscaled_instead
from sgw._input.matrix import Matrix
from sgw._input.names import shared_columns
from sgw._input.sides import FEWEST_CELLS, Side
from sgw._log import info
from sgw._settings import Settings
from sgw._warnings import warn
from sgw.embedding import pca
from sgw.embedding.shared import DEPTHS_ALIKE, at_one_depth, measured_by_all, warn_of_scales
from sgw.geometry.views import FEWEST_FOR_ANGLES, unit_rows

WIDEST_EMBEDDING = 128  # a wider one is reduced by PCA
CELLS_FITTED = 6_000  # over all sides

Mode = Literal["shared_features", "joint_rep", "geometry"]


@dataclass(frozen=True)
class Embedding:
    """Every side's cells as float32 points of unit spread, and what they were made from."""

    sides: list[Side]  # each now knows its empty cells, which have no point
    points: list[np.ndarray]
    units: list[float]  # that spread, in the units of the input
    mode: Mode
    n_shared_features: int = 0
    caveat: str | None = None  # why the sides may not be comparable


@dataclass(frozen=True)
class Sources:
    """The arguments that say what represents the cells, as the user gave them."""

    use_rep: Any = None
    joint_rep: Any = None
    layer: Any = None
    use_raw: Any = None
    gene_symbols: Any = None
    n_pcs: int | None = None


def embed(
    sides: list[Side],
    sources: Sources,
    settings: Settings,
    rng: np.random.Generator,
    *,
    shared_features: bool = False,
) -> Embedding:
    """Use a joint embedding, else the named embeddings, else shared features, else each side's own PCA."""
    if sources.joint_rep is not None:
        return _in_joint_space(sides, sources)
    keys, layers, symbols = (
        checks.one_a_side(getattr(sources, name), len(sides), name)
        for name in ("use_rep", "layer", "gene_symbols")
    )
    tables = _tables(sides, keys, layers, sources.use_raw)
    n_sampled, n_pcs = max(CELLS_FITTED // len(sides), 500), sources.n_pcs
    if shared_features and not any(keys) and (columns := shared_columns(list(tables.values()), symbols)):
        info(f"aligning with {len(columns[0])} shared features")
        expressions = _survey([own.matrix for own in tables.values()], n_sampled, rng)
        columns = measured_by_all(expressions, columns)
        expressions = at_one_depth(expressions, columns)
        placed = pca.shared_components(expressions, columns, n_pcs or settings.n_shared_components, settings)
        embedding = _normalised(placed, sides, "shared_features")
        return replace(embedding, n_shared_features=len(columns[0]), caveat=warn_of_scales(expressions))

    matrices = [
        tables[index].matrix if index in tables else Matrix.of_embedding(side, key, "use_rep")
        for index, (side, key) in enumerate(zip(sides, keys, strict=True))
    ]
    info("using geometry alone, from " + " and ".join(f"`{matrix.name}`" for matrix in matrices))
    return _normalised(_apart(matrices, keys, n_pcs, settings, rng), sides, "geometry")


def _in_joint_space(sides: list[Side], sources: Sources) -> Embedding:
    if sources.use_rep is not None:
        raise ValueError("Pass `joint_rep` for one space that holds both sides, or `use_rep`, but not both.")
    keys = checks.one_a_side(sources.joint_rep, len(sides), "joint_rep")
    matrices = [Matrix.of_embedding(side, key, "joint_rep") for side, key in zip(sides, keys, strict=True)]
    widths = [matrix.shape[1] for matrix in matrices]
    if len(set(widths)) > 1:
        raise ValueError(
            f"`joint_rep` has {widths} columns on the sides. For separate spaces, pass `use_rep`."
        )
    info(f"aligning in the joint embedding {sources.joint_rep!r}")
    return _normalised([_read(own, sources.n_pcs) for own in matrices], sides, "joint_rep")


def _tables(sides: list[Side], keys: list[Any], layers: list[Any], use_raw: Any) -> dict[int, Features]:
    """Choose the measurements of each side that has no embedding: once for all batches of an object."""
    check_use_raw(use_raw, next(filter(None, layers), None))
    requests = {
        index: (sides[index].argument, key, layers[index])
        for index, key in enumerate(keys)
        if key in (None, "X")
    }
    asked, unscaled = {}, {}
    for request, index in {request: index for index, request in requests.items()}.items():
        asked[request] = (
            Features.of_raw(sides[index]) if use_raw else Features.of(sides[index], layers[index])
        )
        if use_raw is None and request[1:] == (None, None) and (other := unscaled_instead(sides[index])):
            unscaled[request] = other
    # Two sides that were treated alike compare better than one of each kind.
    if unscaled and not any(own.is_centred for request, own in asked.items() if request not in unscaled):
        for request, other in unscaled.items():
            info(f"`{asked[request].matrix.name}` is scaled or holds residuals: using `{other.matrix.name}`")
        asked |= unscaled
    return {index: asked[request].among(sides[index].rows) for index, request in requests.items()}


def _apart(
    matrices: list[Matrix], keys: list[Any], n_pcs: int | None, settings: Settings, rng: np.random.Generator
) -> list[np.ndarray]:
    """Give each side its own PCA, or its embedding."""
    n_sampled = max(CELLS_FITTED // len(matrices), 500)
    measured = [index for index, key in enumerate(keys) if key is None]
    wide = [
        index
        for index, own in enumerate(matrices)
        if index not in measured and min(own.shape[1], n_pcs or np.inf) > WIDEST_EMBEDDING
    ]
    placed: dict[int, np.ndarray] = {}
    for reduced, as_is, count in (
        (measured, False, n_pcs or settings.n_components),
        (wide, True, WIDEST_EMBEDDING),
    ):
        expressions = _survey([matrices[index] for index in reduced], n_sampled, rng, as_is)
        placed |= dict(zip(reduced, pca.own_components(expressions, count), strict=True))
    return [
        placed[index] if index in placed else _without_depth(_read(own, n_pcs), own.name)
        for index, own in enumerate(matrices)
    ]


def _without_depth(points: np.ndarray, name: str) -> np.ndarray:
    """Scale rows to unit length if they fan out from the origin, as loadings of topics or factors do."""
    if points.shape[1] < FEWEST_FOR_ANGLES:
        return points
    some = points[:: len(points) // 20_000 + 1].astype(float)
    some /= np.abs(some).max() or 1
    short, long = np.quantile(some @ some.mean(axis=0), [0.05, 0.95])
    if not 0 < DEPTHS_ALIKE * short < long:
        return points
    info(f"the rows of `{name}` differ in depth: scaled each to unit length")
    return unit_rows(points / np.abs(points).max())


def _survey(
    matrices: list[Matrix], n_sampled: int, rng: np.random.Generator, as_is: bool = False
) -> list[Expression]:
    expressions = survey(matrices, n_sampled, rng, as_is=as_is)
    for line in dict.fromkeys(
        f"`{own.matrix.name}` looks like {own.scale.description}: using "
        + ("it as it is" if own.size_factors is None else "the log of 10,000 a cell")
        for own in expressions
    ):
        info(line)
    return expressions


def _read(matrix: Matrix, n_columns: int | None) -> np.ndarray:
    dtype = np.float32 if matrix.data.dtype == np.float32 else float
    return matrix.read(np.arange(matrix.shape[1])[:n_columns], dtype)


def _normalised(placed: list[np.ndarray], sides: list[Side], mode: Mode) -> Embedding:
    """Drop the cells without a position, then centre and scale the sides: together, if they share a space."""
    sides = [
        replace(side, empty=np.flatnonzero(np.isnan(values[:, 0])))
        for side, values in zip(sides, placed, strict=True)
    ]
    placed = [own[side.usable] if len(side.empty) else own for side, own in zip(sides, placed, strict=True)]
    for side, values in zip(sides, placed, strict=True):
        _check_spread(side, values)
    points, units = [], []
    for together in ([values] for values in placed) if mode == "geometry" else [placed]:
        centre, unit = _centre_and_spread(together)
        for values in together:
            points.append(np.empty(values.shape, np.float32))
            for span in spans(len(values), 2**16):
                points[-1][span] = (values[span] - centre) / unit
            units.append(unit)
    return Embedding(sides, points, units, mode)


def _centre_and_spread(placed: list[np.ndarray]) -> tuple[np.ndarray, float]:
    centre = np.mean([values.mean(axis=0, dtype=float) for values in placed], axis=0)
    extent = max(np.ptp(values, axis=0).max() for values in placed)  # keeps the squares within range
    spread = extent * np.mean(
        [np.linalg.norm(((own[:: len(own) // 20_000 + 1] - centre) / extent).std(axis=0)) for own in placed]
    )
    return centre, float(spread or extent)


def _check_spread(side: Side, values: np.ndarray) -> None:
    if len(values) < FEWEST_CELLS or not np.ptp(values, axis=0).any():
        raise ValueError(
            f"The cells of {side.title} are all identical or all zero, so there is nothing to align. "
            "Check its matrix, or pass another `layer` or `use_rep`."
        )
    if n_empty := len(side.rows) - len(values):
        warn(
            f"{n_empty} cells of {side.title} are all zero, or constant, on the features used, and are left "
            "unmatched."
        )
