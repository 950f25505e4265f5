"""Pairs of landmarks that surely correspond, in a space of shared features with a batch effect."""

from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from sgw.geometry.joint import common_displacement
from sgw.geometry.neighbors import squared_distances
from sgw.geometry.sketch import Sketch
from sgw.matching.priors import Hints, forbidden

RIVALS_BEYOND = 1.25  # neighbourhood radii
FAR_SHARE, NEAREST_RIVALS = 0.65, 0.75
LEAST_MARGIN, LEAST_MARGIN_AROUND = 0.55, 0.1
LEAST_POPULATION_MARGIN = 0.42
LEAST_MARGIN_UNSUPPORTED, LEAST_POPULATIONS = 0.62, 3
N_ROUNDS = 3
WIDTH = 0.5  # of the kernel that shares out weight, in squared radii


def find_anchors(
    first: Sketch, second: Sketch, permitted: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs that prefer each other to every rival, and squared distances without their shift.

    Stray landmarks pass that test by chance, so none counts unless a whole population passes. Each round
    then removes the batch effect that the anchors have in common, which reveals more.
    """
    squares = squared_distances(first.positions, second.positions)
    scores = margins(first, second, squares)
    overlapping = known.any() or _population_margins(first, second, scores).max() > LEAST_POPULATION_MARGIN
    centred = _anchors_when_centred(first, second, LEAST_MARGIN if overlapping else LEAST_MARGIN_UNSUPPORTED)
    anchors = known | (permitted & (centred | (overlapping & _specific(first, second, scores))))
    for _ in range(N_ROUNDS if anchors.any() else 0):
        plan = share_out(anchors, squares, first, second)
        squares = squared_distances(
            first.positions + common_displacement(first, second, plan) / 2,
            second.positions + common_displacement(second, first, plan.T) / 2,
        )
        anchors |= permitted & _specific(first, second, margins(first, second, squares))
    return anchors, squares


def _anchors_when_centred(first: Sketch, second: Sketch, least_margin: float) -> np.ndarray:
    """Look past a batch effect that hides matches, by giving both sides one centre and spread.

    Any two populations line up that way, so it takes three to count.
    """
    spreads = [max(side.spread, 1e-12) for side in (first, second)]
    first, second = (
        replace(
            side,
            positions=(side.positions - side.weights @ side.positions) / spread,
            radii=side.radii / spread,
        )
        for side, spread in zip((first, second), spreads, strict=True)
    )
    anchors: np.ndarray = (
        margins(first, second, squared_distances(first.positions, second.positions)) > least_margin
    )
    counts = _count_populations(first, anchors), _count_populations(second, anchors.T)
    return anchors & (min(counts) >= LEAST_POPULATIONS)


def _specific(first: Sketch, second: Sketch, scores: np.ndarray) -> np.ndarray:
    """Mark the pairs with a good margin, except strays from populations that have none."""
    return (scores > LEAST_MARGIN) & (_population_margins(first, second, scores) > LEAST_MARGIN_AROUND)


def _population_margins(first: Sketch, second: Sketch, scores: np.ndarray) -> np.ndarray:
    """Return the best margins averaged over the population around each pair, on its worse side."""
    return np.minimum.outer(first.diffuse(scores.max(axis=1), 4), second.diffuse(scores.max(axis=0), 4))


def margins(first: Sketch, second: Sketch, squares: np.ndarray) -> np.ndarray:
    """Score how specific each match is: 1 for a true counterpart, near 0 for merely the nearest stranger.

    Take landmark A, a rival X from another population on its side, and B from the other side. Then
    (|B - X|^2 - |B - A|^2) / |X - A|^2 is 1 if B has all that sets A apart from X, and 0 if it lies half-way.
    A batch effect at right angles to X - A cancels, however large. The score is the least over all rivals,
    averaged over the two sides; a side with one population has no say.
    """
    own, theirs = _least_margins(first, squares), _least_margins(second, squares.T).T
    own, theirs = np.where(np.isinf(own), theirs, own), np.where(np.isinf(theirs), own, theirs)
    near = squares < RIVALS_BEYOND**2 * squared_radii(first, second)
    return np.where(np.isinf(own), near, (np.minimum(own, 1) + np.minimum(theirs, 1)) / 2)


def has_rivals(side: Sketch) -> bool:
    """Tell whether a side has more than one population, so that its matches can be told from strangers."""
    centres = side.diffuse(side.positions, 2)
    return bool(squared_distances(centres, centres).max() > (NEAREST_RIVALS * np.median(side.radii)) ** 2)


def _least_margins(side: Sketch, squares: np.ndarray) -> np.ndarray:
    apart = squared_distances(side.positions, side.positions)
    # Where noise makes neighbourhoods nearly as wide as the data set, the rivals are simply the farthest.
    beyond = np.clip(FAR_SHARE * np.sqrt(apart.max(axis=1)) / side.radii, NEAREST_RIVALS, RIVALS_BEYOND)
    rivals = apart > (beyond * side.radii)[:, None] ** 2
    return np.array(
        [
            ((squares[others] - own) / gaps[others, None]).min(axis=0, initial=np.inf)
            for own, gaps, others in zip(squares, apart, rivals, strict=True)
        ]
    )


def _count_populations(side: Sketch, pairs: np.ndarray) -> int:
    chosen = pairs.sum(axis=1) > 0
    if chosen.sum() < 2:
        return int(chosen.sum())
    gap = RIVALS_BEYOND * np.median(side.radii)
    return int(fcluster(linkage(side.positions[chosen]), gap, "distance").max())


def known_anchors(first: Sketch, second: Sketch, hints: tuple[Hints, Hints]) -> np.ndarray:
    """Pair up the landmarks of each known pair or label, each with its nearest once both are centred."""
    anchors = np.zeros((len(first), len(second)), bool)
    for tie1, tie2 in zip(hints[0].ties.T, hints[1].ties.T, strict=True):
        rows, columns = np.flatnonzero(tie1), np.flatnonzero(tie2)
        squares = squared_distances(
            first.positions[rows] - tie1 @ first.positions,
            second.positions[columns] - tie2 @ second.positions,
        )
        anchors[rows, columns[squares.argmin(axis=1)]] = anchors[rows[squares.argmin(axis=0)], columns] = True
    return anchors & ~forbidden(*hints)


def squared_radii(first: Sketch, second: Sketch) -> np.ndarray:
    """Return the unit of squared distance for each pair of landmarks."""
    return np.add.outer(first.radii**2, second.radii**2) / 2


def share_out(pairs: np.ndarray, squares: np.ndarray, first: Sketch, second: Sketch) -> np.ndarray:
    """Let every landmark share its weight among its pairs, by nearness, whatever the others do."""
    nearness = pairs * np.exp(-np.minimum(squares / (WIDTH * squared_radii(first, second)), 600))
    rows = nearness / np.maximum(nearness.sum(axis=1, keepdims=True), 1e-300) * first.weights[:, None]
    return (rows + nearness / np.maximum(nearness.sum(axis=0), 1e-300) * second.weights) / 2
