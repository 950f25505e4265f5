"""How the features of a population differ from those of the cells that it is compared with."""

import re
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

N_LABEL_MARKERS = 20  # a label's markers are the features that rise most in it
MIN_SPECIFIC_SHARE = 1 / 3  # of a difference must be left without the shared shift
RIBOSOMAL = re.compile(r"rp[ls]-?(\d+[alxy]?\d?|a|p\d)(-ps\d*)?(_.+)?", re.IGNORECASE)
MAX_RIBOSOMAL = 120  # so many more features are ranked than listed, since ribosomal ones move to the end


@dataclass(frozen=True)
class Contrast:
    """Each array has an entry for each feature, on the log scale."""

    namings: list[pd.Index]  # alternative names; the first are shown, and any can be looked up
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

    def leading(self, n_features: int, sign: int) -> list[Any]:
        """List the features that are most clearly higher (1) or lower (-1) in the query."""
        scores = sign * self.differences
        if self.shared_shift is not None:
            # Ribosomal genes shift together between any two studies, and would fill the list.
            scores = np.where(self._differing_ribosomal(), self._specific_scores(sign), scores)
        return self._top_names(scores, n_features)

    def specific(self, n_features: int, sign: int) -> list[Any]:
        """List the features that are higher (1) or lower (-1) beyond the shared shift."""
        return self._top_names(self._specific_scores(sign), n_features)

    def shared(self, n_features: int, sign: int) -> list[Any]:
        """List the features that lead the shared shift. Ribosomal genes are named once, together."""
        if self.shared_shift is None:
            return []
        indices = _top_indices(sign * self.shared_shift, len(self.shared_shift))
        is_ribosomal = self._differing_ribosomal()[indices]
        names = np.where(is_ribosomal, "ribosomal genes", self.namings[0][indices].astype(object))
        return pd.unique(names)[:n_features].tolist()

    def markers(self, n_features: int) -> dict[str, list[Any]]:
        """List the markers of its label that it `keeps` and `lacks`, and others that it `gains`."""
        rises, label_rises = self.rises, self.label_rises
        is_marker = np.zeros(len(rises), bool)
        is_marker[_top_indices(label_rises, N_LABEL_MARKERS)] = True
        is_gained = (rises > 0) & ~(label_rises >= rises / 2)  # negated, so that NaN counts as no rise
        scores = {
            "keeps": np.where(is_marker & (rises >= label_rises / 2), label_rises, 0),
            "gains": np.where(is_gained, rises - np.fmax(label_rises, 0), 0),
            "lacks": np.where(is_marker & (rises < label_rises / 2), label_rises, 0),
        }
        return {name: self._top_names(values, n_features) for name, values in scores.items()}

    def _top_names(self, scores: np.ndarray, n_features: int) -> list[Any]:
        """List features by their scores. Ribosomal genes tell little of a type, so they come last."""
        indices = _top_indices(scores, n_features + MAX_RIBOSOMAL)
        names = self.namings[0][indices]
        return names[np.argsort(_are_ribosomal(names), kind="stable")[:n_features]].tolist()

    def _specific_scores(self, sign: int) -> np.ndarray:
        scores = sign * self.differences
        if self.shared_shift is None:
            return scores
        residuals = np.minimum(scores, scores - sign * self.shared_shift)
        return np.where(residuals > MIN_SPECIFIC_SHARE * scores, residuals, 0)

    def _differing_ribosomal(self) -> np.ndarray:
        """Mark the ribosomal genes that differ, or are in the shared shift."""
        indices = np.flatnonzero((self.differences != 0) | (self.shared_shift != 0))
        is_ribosomal = np.zeros(len(self.differences), bool)
        is_ribosomal[indices] = _are_ribosomal(self.namings[0][indices])
        return is_ribosomal


def _are_ribosomal(names: pd.Index) -> np.ndarray:
    return np.array([RIBOSOMAL.fullmatch(str(name)) is not None for name in names], bool)


def _top_indices(scores: np.ndarray, n_features: int) -> np.ndarray:
    """Return the indices of the highest scores above 0."""
    positive = np.flatnonzero(scores > 0)
    return positive[np.argsort(-scores[positive], kind="stable")[:n_features]]
