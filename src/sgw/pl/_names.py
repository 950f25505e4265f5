"""Labels written on the embedding, for `legend_loc="on data"`."""

from typing import Any

import numpy as np
import pandas as pd

from sgw.pl import _axes

LETTER_SIZE = np.array([0.024, 0.045])  # a letter's approximate width and height, in panel widths
FIRST_OFFSET = 0.045  # a label starts this far above its cells, so as not to hide a small population


def label_on_data(ax: Any, points: np.ndarray, labels: pd.Series) -> None:
    """Write each label by its cells. One that would cover another moves up or down, and gets a pointer."""
    has_position = np.isfinite(points[:, 0])
    boxes: list[tuple[np.ndarray, np.ndarray]] = []  # the centre and the size of each label so far
    up = np.eye(points.shape[1])[-1]
    counts = labels[has_position].value_counts()
    for label in counts[counts > 0].index:
        cells = points[has_position & (labels == label).to_numpy()]
        # The median of a population in two clusters lies between them, so take the cell nearest to it.
        middle = cells[np.linalg.norm(cells - np.median(cells, axis=0), axis=1).argmin()]
        size = LETTER_SIZE * [len(label), 1]
        attempts = np.arange(2 * len(boxes) + 3)
        n_lines_moved = ((attempts + 1) // 2) * (-1) ** (attempts + 1)  # 0, 1, -1, 2, -2, ...
        candidates = middle + np.outer(FIRST_OFFSET + LETTER_SIZE[1] * 1.01 * n_lines_moved, up)
        is_free = [
            all((2 * np.abs(candidate - centre) >= size + other_size).any() for centre, other_size in boxes)
            for candidate in candidates[:, [0, -1]]  # across and up, without depth
        ]
        attempt = int(np.argmax(is_free))
        position = candidates[attempt]
        boxes.append((position[[0, -1]], size))
        ax.text(
            *position, label, ha="center", va="center", fontsize="small", path_effects=_axes.halo(), zorder=5
        )
        if attempt:
            ax.plot(*np.column_stack([middle, position]), color="0.2", linewidth=0.5, zorder=4)
