"""Arguments that name cells: priors, and the user's own landmarks."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sgw._input import checks
from sgw._input.matrix import Matrix
from sgw._input.sides import Side
from sgw._method.geometry.layout import MAX_LANDMARKS, RANDOM_SAMPLE, Layout

Cell = str | int  # by name or by row
Cells: TypeAlias = Sequence[Cell] | np.ndarray | pd.Index | pd.Series  # or as a mask
# A boolean column of `.obs` or cells: for all sides, or for each.
Landmarks: TypeAlias = str | Cells | Sequence[str | Cells | None]

MIN_LANDMARKS = 3
MAX_EDGES = 10_000_000  # in the graph among the sampled cells


def find_rows(side: Side, cells: Any, argument: str) -> np.ndarray:
    """Return the rows in the side's object of cells given by name, by position or as a mask."""
    names = pd.Index(side.adata.obs_names)
    cells = np.asarray(cells)
    if cells.dtype == bool and cells.shape == names.shape:
        return np.flatnonzero(cells)
    if cells.ndim != 1 or (cells.size and cells.dtype.kind not in "iuUOT"):
        raise TypeError(f"`{argument}` must give cells by name, by position, or as a mask of {len(names)}.")
    if cells.dtype.kind in "iu" or not cells.size:
        if ((cells < 0) | (cells >= len(names))).any():
            raise ValueError(
                f"`{argument}` has a position outside `{side.argument}`. Pass 0 to {len(names) - 1}."
            )
        return cells.astype(int)
    rows = names.get_indexer_for(cells)
    if len(rows) != len(cells):
        raise ValueError(f"`{argument}` names a cell that `{side.argument}` has twice. Pass its position.")
    if (rows < 0).any():
        checks.existing(
            str(cells[rows < 0][0]), names[: checks.KEYS_LISTED + 1], argument, f"{side.argument}.obs_names"
        )
    return rows


def read_pairs(sides: list[Side], pairs: Any, roots: Any) -> list[np.ndarray]:
    """Return, for each side after the first, the known pairs as positions within the two sides."""
    # Each group of cells that correspond, with the argument that it is from and the size that it must have.
    groups = [("pairs", pair, 2) for pair in ([] if pairs is None else _listed(pairs, "pairs"))]
    if roots is not None:
        groups.append(("roots", roots, len(sides)))
    pairs_by_side: list[list[tuple[int, int]]] = [[] for _ in sides[1:]]
    for argument, group, size in groups:
        cells = _listed(group, argument)
        if len(cells) != size:
            raise ValueError(f"`{argument}` holds {group!r}. Pass {size} cells there, one of each side.")
        positions = _positions_by_side(sides, cells, argument)
        if len(positions) != size or 0 not in positions:
            raise ValueError(
                f"`{argument}` holds {group!r}. Pass cells of different batches, one of the reference."
            )
        for index in positions.keys() - {0}:
            pairs_by_side[index - 1].append((positions[0], positions[index]))
    return [np.array(side_pairs, int).reshape(-1, 2) for side_pairs in pairs_by_side]


def _listed(value: Any, argument: str) -> list[Any]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        example = "[(cell1, cell2), ...]" if argument == "pairs" else "(cell1, cell2)"
        raise TypeError(f"`{argument}` holds {value!r}. Pass `{example}`, by name or position.")
    return list(value.to_numpy() if isinstance(value, pd.DataFrame) else value)


def _positions_by_side(sides: list[Side], cells: list[Any], argument: str) -> dict[int, int]:
    if sides[0].batch is None:
        return {index: find_rows(side, [cells[index]], argument)[0] for index, side in enumerate(sides)}
    rows = [find_rows(sides[0], [cell], argument)[0] for cell in cells]
    return {
        index: int(np.searchsorted(side.rows, row))
        for row in rows
        for index, side in enumerate(sides)
        if row in side.rows
    }


def read_layouts(
    sides: list[Side], layout: Layout, landmarks: Landmarks | None, geodesics: Any
) -> list[Layout]:
    """Add each side's given landmarks to a layout, and refuse at once a number that cannot be solved."""
    if isinstance(landmarks, Integral):
        raise TypeError(f"`landmarks` names cells. For their number, pass `n_landmarks={landmarks}`.")
    is_one_object = len({id(side.adata) for side in sides}) == 1
    repeated = [landmarks] * len(sides) if landmarks is not None and is_one_object else landmarks
    landmarks_by_side = checks.one_a_side(repeated, len(sides), "landmarks")
    geodesics_keys = checks.one_a_side(geodesics, len(sides), "geodesics")
    layouts = []
    for side, side_landmarks, key in zip(sides, landmarks_by_side, geodesics_keys, strict=True):
        cells = distances = None
        if key is not None:
            cells, distances = _read_geodesics(side, key)
            _check_count(len(cells), side, "`geodesics`")
        elif side_landmarks is not None:
            cells = _read_landmarks(side, side_landmarks)
            _check_count(len(cells), side, "`landmarks`")
        elif layout.downsample is None:
            _check_count(len(side.rows), side, "`downsample=None`")
        elif layout.n_landmarks is not None:
            _check_count(min(layout.n_landmarks, len(side.rows)), side, "`n_landmarks`")
        _check_neighbors(layout.n_neighbors, side)
        layouts.append(replace(layout, cells=cells, geodesics=distances))
    return layouts


def _check_count(n_landmarks: int, side: Side, cause: str) -> None:
    if not MIN_LANDMARKS <= n_landmarks <= MAX_LANDMARKS:
        raise ValueError(
            f"{cause} gives {side.title} {n_landmarks:,} landmarks; the limits are {MIN_LANDMARKS} and "
            f'{MAX_LANDMARKS:,}. Pass `downsample="geosketch"` with `n_landmarks` in that range, or the '
            "defaults."
        )


def _check_neighbors(n_neighbors: int | None, side: Side) -> None:
    n_sampled = min(len(side.rows), RANDOM_SAMPLE)
    if min(n_neighbors or 0, n_sampled) * n_sampled > MAX_EDGES:
        raise ValueError(
            f"`n_neighbors` is {n_neighbors:,}; the limit for {side.title} is {MAX_EDGES // n_sampled:,}. "
            "Pass fewer, or leave it out."
        )


def _read_landmarks(side: Side, landmarks: Any) -> np.ndarray:
    if not isinstance(landmarks, str):
        return np.flatnonzero(np.isin(side.rows, find_rows(side, landmarks, "landmarks")))
    if landmarks not in side.adata.obs.columns:
        raise checks.MissingKeyError(
            f"`landmarks` names {landmarks!r}, which is not in `{side.argument}.obs`. Call "
            "`sgw.pp.landmarks` first, or pass a column of True and False."
        )
    flags = side.column(landmarks, "landmarks")
    if not pd.api.types.is_bool_dtype(flags):
        raise TypeError(
            f"`landmarks` names {landmarks!r}, which is not boolean. Pass a column of True and False."
        )
    return np.flatnonzero(flags.fillna(False).to_numpy(bool))


def _read_geodesics(side: Side, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's landmark, which is the cell at distance 0, and the distances."""
    matrix = Matrix.of_embedding(side, key, "geodesics")
    distances = matrix.read(np.arange(matrix.shape[1]))
    cells = distances.argmin(axis=0)
    if distances.min(axis=0).any() or len(set(cells)) < len(cells):
        raise ValueError(
            f"`geodesics`: in each column of `{matrix.name}` one cell of {side.title}, its landmark, must be "
            "at distance 0 and none below. If cells were removed, call `sgw.pp.geodesics` again."
        )
    return cells, distances
