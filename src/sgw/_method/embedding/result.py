"""Every side's cells as points, centred and scaled to unit spread."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sgw._input.expression import Expression
from sgw._input.links import Links
from sgw._input.order import order_of_points
from sgw._input.paired import PairedFeatures
from sgw._input.scales import MANY_FEATURES
from sgw._input.sides import MIN_CELLS, Side
from sgw._method.embedding.loadings import Loadings
from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map
from sgw._runtime.warnings import warn

# "links" says that the sides' values cannot be compared by name. See also `has_separate_spaces`.
Mode = Literal["shared_features", "links", "joint_rep", "geometry"]

TASK_SIZE = 2**13  # the cells that a thread centres and scales at a time
MAX_CELLS_FOR_SPREAD = 20_000  # of a side; they are taken at even steps


@dataclass(frozen=True)
class Measurements:
    """Every side's values, and the features that go together across the sides."""

    expressions: list[Expression]
    links: Links
    mode: Mode  # "shared_features" if the values can be compared across the sides, and else "links"
    paired: PairedFeatures | None  # None if the links join different things, such as peaks and genes


@dataclass(frozen=True)
class Embedding:
    """Every side's cells as float32 points of unit spread, and what they were made from."""

    sides: list[Side]  # each now knows its empty cells, which have no point
    points: list[np.ndarray]
    units: list[float]  # that spread, in the units of the input
    depths: list[np.ndarray | None]  # the number of features that each cell detects, where that is known
    mode: Mode
    n_shared_features: int = 0
    paired: PairedFeatures | None = None
    caveat: str | None = None  # why the sides may not be comparable
    decoder: np.ndarray | None = None  # axes x features: takes points of a shared space back to features
    loadings: list[Loadings] | None = None  # of the links on the points, which are then each side's own
    link_values: list[np.ndarray] | None = None  # cells x links, if those are few
    measurements: Measurements | None = None  # behind a shared space, in case they serve better as links
    components: list[np.ndarray] | None = None  # for the joint embedding, if the points will not do

    @property
    def has_separate_spaces(self) -> bool:
        """Whether each side is in a space of its own."""
        return self.mode == "geometry" or self.loadings is not None


def normalised_embedding(
    coordinates: list[np.ndarray],
    sides: list[Side],
    mode: Mode,
    expressions: Mapping[int, Expression],
    columns: list[np.ndarray] | None = None,
) -> Embedding:
    """Drop the cells without a position, then centre and scale the sides: together, if they share a space.

    A side is put in the order of its `expressions`, on the `columns` used, or else in that of its points.
    """
    n_usable = [len(side.usable) for side in sides]  # fewer than its rows, after an earlier embedding
    sides = list(sides)
    for index, values in enumerate(coordinates):
        if index in expressions:
            order = expressions[index].order_by(slice(None) if columns is None else columns[index])
        else:
            order = order_of_points(np.nan_to_num(values))
        sides[index] = replace(sides[index], embedded=order[~np.isnan(values[order, 0])])
    coordinates = [values[side.usable] for side, values in zip(sides, coordinates, strict=True)]
    for index, (side, values) in enumerate(zip(sides, coordinates, strict=True)):
        # A few cells can take their place among others, though they have no shape of their own.
        may_be_tiny = index > 0 and side.batch is not None and mode != "geometry"
        _check_spread(side, values, may_be_tiny)
        if len(values) < n_usable[index]:
            warn(
                f"{len(side.rows) - len(values)} cells of {side.title} are all zero, or constant, on the "
                "features used, and are left unmatched."
            )
    spaces = [[values] for values in coordinates] if mode == "geometry" else [coordinates]
    points: list[np.ndarray] = []
    units: list[float] = []
    for space in spaces:
        space_points, unit = at_unit_spread(space)
        points += space_points
        units += [unit] * len(space_points)
    depths = [_depths(expressions.get(index), side) for index, side in enumerate(sides)]
    return Embedding(sides=sides, points=points, units=units, depths=depths, mode=mode)


def _depths(expression: Expression | None, side: Side) -> np.ndarray | None:
    """Count the features that each cell detects, as its depth. None for a panel, which is too narrow."""
    if expression is None or expression.matrix.shape[1] < MANY_FEATURES:
        return None
    return expression.depths[side.usable]


def at_unit_spread(coordinates: list[np.ndarray]) -> tuple[list[np.ndarray], float]:
    """Return the sides in float32, centred and scaled together, and the spread that they had."""
    centre, unit = _centre_and_spread(coordinates)
    points = [np.empty(values.shape, np.float32) for values in coordinates]

    def fill(side: int, span: slice) -> None:
        np.divide(coordinates[side][span] - centre, unit, out=points[side][span], casting="same_kind")

    tasks = [
        (side, span) for side, values in enumerate(coordinates) for span in spans(len(values), TASK_SIZE)
    ]
    thread_map(lambda task: fill(*task), tasks)
    return points, unit


def _centre_and_spread(coordinates: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Return the mean of the sides' means, and the mean of their root-mean-square radii."""

    def mean_and_extent(points: np.ndarray) -> tuple[np.ndarray, float]:
        return points.mean(axis=0, dtype=float), float(points.max()) - float(points.min())

    means, extents = zip(*thread_map(mean_and_extent, coordinates), strict=True)
    centre = np.mean(means, axis=0)
    extent = max(extents)  # dividing by it keeps the squares from overflowing or underflowing
    samples = [points[:: len(points) // MAX_CELLS_FOR_SPREAD + 1] for points in coordinates]
    spread = extent * np.mean(
        [np.linalg.norm(((sample - centre) / extent).std(axis=0)) for sample in samples]
    )
    return centre, float(spread or extent)


def _check_spread(side: Side, values: np.ndarray, may_be_tiny: bool) -> None:
    varies = any((values[span] != values[0]).any() for span in spans(len(values), 1024))
    is_usable = varies if len(values) >= MIN_CELLS else may_be_tiny and len(values) > 0
    if not is_usable:
        raise ValueError(
            f"The cells of {side.title} are all identical or all zero, so there is nothing to align. "
            "Check its matrix, or pass another `layer` or `use_rep`."
        )
