"""Match two data sets that lie in one space of shared features, apart from a batch effect."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from sgw.geometry.joint import common_displacement, displacement
from sgw.geometry.neighbors import squared_distances
from sgw.geometry.sketch import Sketch
from sgw.matching.priors import Hints, forbidden
from sgw.matching.proposal import Proposal, within_weights

N_GROUPS, CELLS_A_GROUP = 150, 5
RIVALS_BEYOND = 1.2  # neighbourhood radii
LEAST_MARGIN = 0.55
LEAST_MARGIN_CENTRED, LEAST_POPULATIONS_CENTRED = 0.65, 3
NEAR = 0.3  # neighbourhood radii
RESIDUAL_ALLOWANCE = 0.7  # of the local batch effect, which is never removed in full
WIDTH = 0.5
N_DIFFUSION_STEPS, LEAST_MATCHED = 8, 0.3  # anchors are sparse, so a few vouch for their population


def propose(
    sketches: tuple[Sketch, Sketch], hints: tuple[Hints, Hints], rng: np.random.Generator
) -> Proposal:
    """Find anchors, measure the batch effect on them, and admit the pairs that it brings together."""
    (first, shares1), (second, shares2) = (side.merged(N_GROUPS, CELLS_A_GROUP, rng) for side in sketches)
    hints = hints[0].merged(shares1), hints[1].merged(shares2)
    permitted = ~forbidden(*hints)
    plausible, squares = _find_anchors(first, second, permitted, _known_anchors(first, second, hints))
    if plausible.any():
        plan = _share_out(plausible, squares, first, second)
        move1, move2 = displacement(first, second, plan), displacement(second, first, plan.T)
        squares = squared_distances(first.positions + move1 / 2, second.positions + move2 / 2)
        effect = np.add.outer(np.linalg.norm(move1, axis=1), np.linalg.norm(move2, axis=1)) / 2
        reach = NEAR * np.sqrt(_squared_radii(first, second)) + RESIDUAL_ALLOWANCE * effect
        plausible |= permitted & (squares < reach**2)
    plan = within_weights(_share_out(plausible, squares, first, second), first.weights, second.weights)
    members1, members2 = shares1.T > 0, shares2.T > 0
    return Proposal(
        shares1.T @ plan @ shares2,
        (1.0 * (members1 @ plausible.any(axis=1)), 1.0 * (members2 @ plausible.any(axis=0))),
        N_DIFFUSION_STEPS,
        LEAST_MATCHED,
        members1 @ (squares / (WIDTH * _squared_radii(first, second))) @ members2.T,
    )


def _find_anchors(
    first: Sketch, second: Sketch, permitted: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs that prefer each other to every rival, as they lie or once the sides are brought together."""
    squares = squared_distances(first.positions, second.positions)
    anchors = known | (permitted & (margins(first, second, squares) > LEAST_MARGIN))
    if not anchors.any():
        anchors, squares = _anchors_after_centring(first, second, permitted)
    if anchors.any():
        plan = _share_out(anchors, squares, first, second)
        squares = squared_distances(
            first.positions + common_displacement(first, second, plan) / 2,
            second.positions + common_displacement(second, first, plan.T) / 2,
        )
        anchors |= permitted & (margins(first, second, squares) > LEAST_MARGIN)
    return anchors, squares


def margins(first: Sketch, second: Sketch, squares: np.ndarray) -> np.ndarray:
    """Score how specific each match is: 1 for a true counterpart, near 0 for merely the nearest stranger.

    Take landmark A, a rival X from another population on its side, and B from the other side. Then
    (|B - X|^2 - |B - A|^2) / |X - A|^2 is 1 if B has all that sets A apart from X, and 0 if it lies half-way.
    A batch effect at right angles to X - A cancels, however large. The score is the least over all rivals,
    averaged over the two sides; a side with one population has no say.
    """
    own, theirs = _least_margins(first, squares), _least_margins(second, squares.T).T
    own, theirs = np.where(np.isinf(own), theirs, own), np.where(np.isinf(theirs), own, theirs)
    near = squares < RIVALS_BEYOND**2 * _squared_radii(first, second)
    return np.where(np.isinf(own), near, (np.minimum(own, 1) + np.minimum(theirs, 1)) / 2)


def _least_margins(side: Sketch, squares: np.ndarray) -> np.ndarray:
    apart = squared_distances(side.positions, side.positions)
    rivals = apart > (RIVALS_BEYOND * side.radii[:, None]) ** 2
    return np.array(
        [
            ((squares[others] - own) / gaps[others, None]).min(axis=0, initial=np.inf)
            for own, gaps, others in zip(squares, apart, rivals, strict=True)
        ]
    )


def _anchors_after_centring(
    first: Sketch, second: Sketch, permitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Look past a batch effect that hides every match. Any two populations line up so; three do not."""
    squares = squared_distances(*(side.positions - side.weights @ side.positions for side in (first, second)))
    anchors = permitted & (margins(first, second, squares) > LEAST_MARGIN_CENTRED)
    found = min(
        _count_populations(first, anchors.any(axis=1)), _count_populations(second, anchors.any(axis=0))
    )
    return anchors & (found >= LEAST_POPULATIONS_CENTRED), squares


def _count_populations(side: Sketch, chosen: np.ndarray) -> int:
    if chosen.sum() < 2:
        return int(chosen.sum())
    gap = RIVALS_BEYOND * np.median(side.radii)
    return int(fcluster(linkage(side.positions[chosen]), gap, "distance").max())


def _known_anchors(first: Sketch, second: Sketch, hints: tuple[Hints, Hints]) -> np.ndarray:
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


def _squared_radii(first: Sketch, second: Sketch) -> np.ndarray:
    return np.add.outer(first.radii**2, second.radii**2) / 2


def _share_out(pairs: np.ndarray, squares: np.ndarray, first: Sketch, second: Sketch) -> np.ndarray:
    """Let every landmark share its weight among its pairs, by nearness, whatever the others do."""
    nearness = pairs * np.exp(-np.minimum(squares / (WIDTH * _squared_radii(first, second)), 600))
    rows = nearness / np.maximum(nearness.sum(axis=1, keepdims=True), 1e-300) * first.weights[:, None]
    return (rows + nearness / np.maximum(nearness.sum(axis=0), 1e-300) * second.weights) / 2
