"""How the features of a population differ from those of the cells that it is compared with."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

N_LABEL_MARKERS = 20


@dataclass(frozen=True)
class Contrast:
    """Each array has an entry for each feature, on the log scale."""

    namings: list[pd.Index]  # the first is shown, and any finds a feature
    differences: np.ndarray  # for a group, 0 where chance explains them
    means: np.ndarray  # features x (query, reference)
    # For a new or uncertain population: how far it rises over the other types, and how far its label does.
    rises: np.ndarray = field(default_factory=lambda: np.zeros(0))
    label_rises: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def empty(cls) -> Self:
        """Return the contrast of objects that have no features to compare."""
        return cls([pd.Index([])], np.zeros(0), np.zeros((0, 2)))

    def leading(self, count: int, sign: int) -> list[Any]:
        """List the features that are most clearly higher (1) or lower (-1) in the query."""
        return self._highest(sign * self.differences, count)

    def markers(self, count: int) -> dict[str, list[Any]]:
        """List the markers of its label that it `keeps` and `lacks`, and others that it `gains`."""
        rises, of_label = self.rises, self.label_rises
        is_marker = np.zeros(len(rises), bool)
        is_marker[_highest_places(of_label, N_LABEL_MARKERS)] = True
        is_gained = (rises > 0) & ~(of_label >= rises / 2)
        scores = {
            "keeps": np.where(is_marker & (rises >= of_label / 2), of_label, 0),
            "gains": np.where(is_gained, rises - np.fmax(of_label, 0), 0),
            "lacks": np.where(is_marker & (rises < of_label / 2), of_label, 0),
        }
        return {name: self._highest(values, count) for name, values in scores.items()}

    def _highest(self, scores: np.ndarray, count: int) -> list[Any]:
        return self.namings[0][_highest_places(scores, count)].tolist()


def _highest_places(scores: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the highest scores above 0."""
    positive = np.flatnonzero(scores > 0)
    return positive[np.argsort(-scores[positive], kind="stable")[:count]]
