"""How the features of a population differ from those of the cells that it is compared with."""

import re
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

N_LABEL_MARKERS = 20
LEAST_SPECIFIC = 1 / 3  # of a difference must be left without the shared shift
RIBOSOMAL, MOST_RIBOSOMAL = re.compile(r"rp[ls]-?(\d+[alxy]?\d?|a|p\d)(-ps\d*)?(_.+)?", re.IGNORECASE), 120


@dataclass(frozen=True)
class Contrast:
    """Each array has an entry for each feature, on the log scale."""

    namings: list[pd.Index]  # the first is shown, and any finds a feature
    differences: np.ndarray  # for a group, 0 where chance explains them
    means: np.ndarray  # features x (query, reference)
    # For a new or uncertain population: how far it rises over the other types, and how far its label does.
    rises: np.ndarray = field(default_factory=lambda: np.zeros(0))
    label_rises: np.ndarray = field(default_factory=lambda: np.zeros(0))
    shared_shift: np.ndarray | None = None  # for a group: the difference that the typical group shows

    @classmethod
    def empty(cls) -> Self:
        """Return the contrast of objects that have no features to compare."""
        return cls([pd.Index([])], np.zeros(0), np.zeros((0, 2)))

    def leading(self, count: int, sign: int) -> list[Any]:
        """List the features that are most clearly higher (1) or lower (-1) in the query."""
        scores = sign * self.differences
        if (
            self.shared_shift is not None
        ):  # they shift together between any two studies, and would fill the list
            scores = np.where(self._differing_ribosomal(), self._specific_scores(sign), scores)
        return self._highest(scores, count)

    def specific(self, count: int, sign: int) -> list[Any]:
        """List those that are so beyond the shared shift."""
        return self._highest(self._specific_scores(sign), count)

    def shared(self, count: int, sign: int) -> list[Any]:
        """List those of the shared shift. Ribosomal genes are named once, together."""
        if self.shared_shift is None:
            return []
        places = _highest_places(sign * self.shared_shift, len(self.shared_shift))
        names = np.where(
            self._differing_ribosomal()[places], "ribosomal genes", self.namings[0][places].astype(object)
        )
        return pd.unique(names)[:count].tolist()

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
        """List features by their scores. Ribosomal genes tell little of a type, so they come last."""
        places = _highest_places(scores, count + MOST_RIBOSOMAL)
        names = self.namings[0][places]
        return names[np.argsort(_are_ribosomal(names), kind="stable")[:count]].tolist()

    def _specific_scores(self, sign: int) -> np.ndarray:
        scores = sign * self.differences
        if self.shared_shift is None:
            return scores
        beyond = np.minimum(scores, scores - sign * self.shared_shift)
        return np.where(beyond > LEAST_SPECIFIC * scores, beyond, 0)

    def _differing_ribosomal(self) -> np.ndarray:
        """Mark the ribosomal genes that differ, or are in the shared shift."""
        places = np.flatnonzero((self.differences != 0) | (self.shared_shift != 0))
        is_ribosomal = np.zeros(len(self.differences), bool)
        is_ribosomal[places] = _are_ribosomal(self.namings[0][places])
        return is_ribosomal


def _are_ribosomal(names: pd.Index) -> np.ndarray:
    return np.array([RIBOSOMAL.fullmatch(str(name)) is not None for name in names], bool)


def _highest_places(scores: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the highest scores above 0."""
    positive = np.flatnonzero(scores > 0)
    return positive[np.argsort(-scores[positive], kind="stable")[:count]]
