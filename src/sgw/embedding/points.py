"""Choose what represents the cells, and return it as points."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sgw._chunks import spans
from sgw._input import checks
from sgw._input.expression import Expression, survey
from sgw._input.matrix import Matrix
from sgw._input.names import shared_columns
from sgw._input.sides import FEWEST_CELLS, Side
from sgw._log import info
from sgw._settings import Settings
from sgw._warnings import warn
from sgw.embedding import pca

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


def embed(
    sides: list[Side],
    settings: Settings,
    rng: np.random.Generator,
    *,
    use_rep: Any = None,
    joint_rep: Any = None,
    shared_features: bool = False,
    layer: Any = None,
    n_pcs: int | None = None,
) -> Embedding:
    """Use a joint embedding, else the named embeddings, else shared features, else each side's own PCA."""
    if joint_rep is not None and use_rep is not None:
        raise ValueError("Pass `joint_rep` for one space that holds both sides, or `use_rep`, but not both.")
    argument = "use_rep" if joint_rep is None else "joint_rep"
    keys = checks.one_a_side(use_rep if joint_rep is None else joint_rep, len(sides), argument)
    matrices = [
        Matrix.of_features(side, own_layer)
        if joint_rep is None and key in (None, "X")
        else Matrix.of_embedding(side, key, argument)
        for side, key, own_layer in zip(
            sides, keys, checks.one_a_side(layer, len(sides), "layer"), strict=True
        )
    ]
    if joint_rep is not None:
        widths = [matrix.shape[1] for matrix in matrices]
        if len(set(widths)) > 1:
            raise ValueError(
                f"`joint_rep` has {widths} columns on the sides. For separate spaces, pass `use_rep`."
            )
        info(f"aligning in the joint embedding {joint_rep!r}")
        return _normalised([_read(own, n_pcs) for own in matrices], sides, "joint_rep")

    n_sampled = max(CELLS_FITTED // len(sides), 500)
    columns = shared_columns(sides) if shared_features and not any(keys) else None
    if columns is not None:
        info(f"aligning with {len(columns[0])} shared features")
        expressions = [_survey(matrix, n_sampled, rng) for matrix in matrices]
        placed = pca.shared_components(expressions, columns, n_pcs or settings.n_shared_components, settings)
        if len({own.kind == "counts" for own in expressions}) > 1:
            warn(
                f"`{next(own.matrix.name for own in expressions if own.kind == 'counts')}` looks like raw "
                "counts and the other side does not. The counts were normalised to 10,000 a cell and put on "
                "a log scale, on a copy. Give both sides the same treatment to silence this."
            )
        return replace(_normalised(placed, sides, "shared_features"), n_shared_features=len(columns[0]))

    info("using geometry alone, from " + " and ".join(f"`{matrix.name}`" for matrix in matrices))
    placed = []
    for matrix, key in zip(matrices, keys, strict=True):
        if key is None:
            values = pca.own_components(_survey(matrix, n_sampled, rng), n_pcs or settings.n_components)
        elif min(matrix.shape[1], n_pcs or np.inf) > WIDEST_EMBEDDING:
            values = pca.own_components(survey(matrix, n_sampled, rng, as_is=True), WIDEST_EMBEDDING)
        else:
            values = _read(matrix, n_pcs)
        placed.append(values)
    return _normalised(placed, sides, "geometry")


def _survey(matrix: Matrix, n_sampled: int, rng: np.random.Generator) -> Expression:
    expression = survey(matrix, n_sampled, rng)
    if expression.kind == "counts":
        info(f"`{matrix.name}` looks like counts: using them normalised and on a log scale")
    return expression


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
            "unmatched. `scanpy.pp.filter_cells(adata, min_genes=1)` removes empty cells."
        )
