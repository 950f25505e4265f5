"""Turn what the user knows of cells into knowledge of landmarks."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from sgw._method.geometry.geodesics import shortest_paths
from sgw._method.geometry.neighbors import means_by_label, squared_distances
from sgw._method.geometry.space import Space
from sgw._settings import Settings

MAX_UNLABELLED = 0.05  # a side counts as fully labelled if at most this share of its landmarks has no class


@dataclass(frozen=True)
class Priors:
    """Known pairs of rows, and known labels as codes shared by both sides (-1 where unknown)."""

    pairs: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))
    classes: tuple[np.ndarray, np.ndarray] | None = None
    roots: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))  # one pair of rows, or none
    class_confidences: tuple[np.ndarray, np.ndarray] | None = None  # for each cell, if some were inferred

    def with_roots_paired(self) -> Self:
        """Take the roots for cells that correspond."""
        return replace(self, pairs=np.vstack([self.pairs, self.roots]), roots=self.roots[:0])


@dataclass(frozen=True)
class LandmarkPriors:
    """One side's share of the priors, with a row for each landmark."""

    ties: np.ndarray  # a column for each known pair or shared label: where its cells lie, summing to 1
    classes: np.ndarray  # a column for each label: its probability, or a row of zeros where unknown
    ages: np.ndarray  # a column if there is a root: the distance from it along the graph

    def merged(self, shares: np.ndarray) -> Self:
        """Return the hints of the groups that `CoarseShape.merged` made. `shares` is groups x landmarks."""
        classes = shares @ self.classes
        total = classes.sum(axis=1, keepdims=True)
        classes *= (total > 0.5) / np.maximum(total, 0.5)  # a mostly unlabelled group has no class
        return type(self)((shares > 0) @ self.ties, classes, shares @ self.ages)


def priors_of_landmarks(
    priors: Priors, first: Space, second: Space, settings: Settings
) -> tuple[LandmarkPriors, LandmarkPriors]:
    """Locate the known pairs and labels among each side's landmarks."""
    classes = priors.classes or (np.full(len(first.points), -1), np.full(len(second.points), -1))
    n_classes = max(codes.max() for codes in classes) + 1
    shared_codes = np.intersect1d(*classes)
    hints = []
    for space, cells, codes, roots in zip(
        (first, second), priors.pairs.T, classes, priors.roots.T, strict=True
    ):
        counts = np.zeros((len(space.landmarks), n_classes))
        np.add.at(counts, (space.landmark_of_cell[codes >= 0], codes[codes >= 0]), 1)
        holds_pair = np.arange(len(counts))[:, None] == space.landmark_of_cell[cells]  # landmarks x pairs
        ties = np.hstack([holds_pair, counts[:, shared_codes[shared_codes >= 0]]])
        probabilities = _class_probabilities(space, counts, settings)
        hints.append(LandmarkPriors(ties / ties.sum(axis=0), probabilities, _ages(space, roots)))
    return hints[0], hints[1]


def _ages(space: Space, roots: np.ndarray) -> np.ndarray:
    if not len(roots):
        return np.zeros((len(space.landmarks), 0))
    paths = shortest_paths(space.neighbors[roots, 0], space.graph.astype(float))
    return means_by_label(paths, space.landmark_of_sampled)


def _class_probabilities(space: Space, counts: np.ndarray, settings: Settings) -> np.ndarray:
    """Return landmarks x classes from the counts of labelled cells; zeros where too few labels are near."""
    if not counts.any():
        return counts
    around = space.diffuse(counts / space.weights[:, None])
    label_mass = around.sum(axis=1, keepdims=True)
    # The surroundings get one vote per diffusion step, so that one stray label cannot decide a landmark.
    votes = counts + settings.n_diffusion_steps * around / np.maximum(label_mass, 1e-300)
    has_class = label_mass >= settings.min_label_evidence * np.median(label_mass[counts.any(axis=1)])
    return has_class * votes / np.maximum(votes.sum(axis=1, keepdims=True), 1e-300)


def forbidden(first: LandmarkPriors, second: LandmarkPriors, settings: Settings) -> np.ndarray:
    """Mark the pairs of landmarks that are known to be of different classes."""
    both_known = np.outer(first.classes.any(axis=1), second.classes.any(axis=1))
    affinity = (np.sqrt(first.classes) @ np.sqrt(second.classes).T) ** 2  # squared Bhattacharyya coefficient
    return both_known & (affinity < settings.min_class_affinity)


def balanced_weights(weights: list[np.ndarray], hints: list[LandmarkPriors]) -> list[np.ndarray]:
    """Reweigh so that a known class weighs the same on both sides, and one that a side lacks, nothing."""
    totals = [mass @ side.classes for mass, side in zip(weights, hints, strict=True)]
    common = np.sqrt(totals[0] * totals[1])
    balanced = []
    for mass, side, total, other in zip(weights, hints, totals, hints[::-1], strict=True):
        if common.any():
            is_partly_labelled = (~other.classes.any(axis=1)).mean() > MAX_UNLABELLED
            # A class that the other side has not labelled may still lie among its unlabelled cells.
            factors = np.where(common > 0, common / np.maximum(total, 1e-300), is_partly_labelled)
            mass = mass * np.where(side.classes.any(axis=1), side.classes @ factors, 1)
        balanced.append(mass / mass.sum())
    return balanced


def known_to_have_counterpart(hints: tuple[LandmarkPriors, LandmarkPriors]) -> list[np.ndarray]:
    """Mark the landmarks that hold a known pair's cell, or mostly a label that both sides have."""
    is_shared = hints[0].classes.any(axis=0) & hints[1].classes.any(axis=0)
    return [side.ties.any(axis=1) | (side.classes[:, is_shared].sum(axis=1) > 0.5) for side in hints]


def known_anchors(spaces: tuple[Space, Space], hints: tuple[LandmarkPriors, LandmarkPriors]) -> np.ndarray:
    """Pair up the landmarks of each known pair or label, each with its nearest once both are centred."""
    first, second = (space.positions for space in spaces)
    anchors = np.zeros((len(first), len(second)), bool)
    for tie1, tie2 in zip(hints[0].ties.T, hints[1].ties.T, strict=True):
        rows, columns = np.flatnonzero(tie1), np.flatnonzero(tie2)
        squares = squared_distances(first[rows] - tie1 @ first, second[columns] - tie2 @ second)
        anchors[rows, columns[squares.argmin(axis=1)]] = True
        anchors[rows[squares.argmin(axis=0)], columns] = True
    return anchors
