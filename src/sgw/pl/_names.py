"""Labels written on the embedding, for `legend_loc="on data"`."""

from typing import Any

import numpy as np
import pandas as pd

from sgw.pl import _axes

LETTER = np.array([0.024, 0.045])  # a letter's approximate width and height, in panel widths


def label_on_data(ax: Any, points: np.ndarray, labels: pd.Series) -> None:
    """Write each label by its cells. One that would cover another moves up or down, and gets a pointer."""
    placed, taken = np.isfinite(points[:, 0]), list[tuple[np.ndarray, np.ndarray]]()
    up = np.eye(points.shape[1])[-1]
    for label in labels[placed].value_counts().loc[lambda counts: counts > 0].index:
        cells = points[placed & (labels == label).to_numpy()]
        # The median of a population in two clusters lies between them, so take the cell nearest to it.
        middle = cells[np.linalg.norm(cells - np.median(cells, axis=0), axis=1).argmin()]
        size, steps = LETTER * [len(label), 1], np.arange(2 * len(taken) + 3)
        # The first place is just above the middle: a label must not hide a small population.
        places = middle + np.outer(0.045 + LETTER[1] * 1.01 * ((steps + 1) // 2) * (-1) ** (steps + 1), up)
        is_free = [
            all((2 * np.abs(place[[0, -1]] - at) >= size + room).any() for at, room in taken)
            for place in places
        ]
        place = places[step := int(np.argmax(is_free))]
        taken.append((place[[0, -1]], size))
        ax.text(
            *place, label, ha="center", va="center", fontsize="small", path_effects=_axes.halo(), zorder=5
        )
        if step:
            ax.plot(*np.column_stack([middle, place]), color="0.2", linewidth=0.5, zorder=4)
