"""Match two data sets that lie in one space of shared features, apart from a batch effect."""

from dataclasses import replace

import numpy as np

from sgw.geometry.joint import displacement
from sgw.geometry.neighbors import squared_distances
from sgw.geometry.sketch import Sketch
from sgw.matching.anchors import WIDTH, find_anchors, has_rivals, known_anchors, share_out, squared_radii
from sgw.matching.priors import Hints, forbidden
from sgw.matching.proposal import Proposal, within_weights

N_GROUPS, CELLS_A_GROUP = 150, 5
NEAR = 0.25  # neighbourhood radii
RESIDUAL_ALLOWANCE = 0.75  # of the local batch effect, which is never removed in full
WIDEST_BLUR = 0.55  # of a side's spread
OFFSHOOT_RATIO = 1.75
N_DIFFUSION_STEPS, LEAST_MATCHED = 8, 0.3  # anchors are sparse, so a few vouch for their population


def propose(
    sketches: tuple[Sketch, Sketch], hints: tuple[Hints, Hints], rng: np.random.Generator
) -> Proposal:
    """Find anchors, measure the batch effect on them, and admit the pairs that it brings together."""
    (first, shares1), (second, shares2) = (side.merged(N_GROUPS, CELLS_A_GROUP, rng) for side in sketches)
    hints = hints[0].merged(shares1), hints[1].merged(shares2)
    first, second = _blurred(first, second), _blurred(second, first)
    permitted = ~forbidden(*hints)
    anchors, shifted = find_anchors(first, second, permitted, known_anchors(first, second, hints))
    plausible, squares, possible = anchors, shifted, (anchors.any(axis=1), anchors.any(axis=0))
    if anchors.any():
        plan = share_out(anchors, shifted, first, second)
        move1, move2 = displacement(first, second, plan), displacement(second, first, plan.T)
        squares = squared_distances(first.positions + move1 / 2, second.positions + move2 / 2)
        effect = np.add.outer(np.linalg.norm(move1, axis=1), np.linalg.norm(move2, axis=1)) / 2
        reach = NEAR * np.sqrt(squared_radii(first, second)) + RESIDUAL_ALLOWANCE * effect
        possible = (
            _not_offshoots(first, second, shifted, plan),
            _not_offshoots(second, first, shifted.T, plan.T),
        )
        plausible = (anchors | (permitted & (squares < reach**2))) & np.outer(*possible)
    plan = within_weights(share_out(plausible, squares, first, second), first.weights, second.weights)
    members1, members2 = shares1.T > 0, shares2.T > 0
    return Proposal(
        shares1.T @ plan @ shares2,
        (1.0 * (members1 @ plausible.any(axis=1)), 1.0 * (members2 @ plausible.any(axis=0))),
        (members1 @ possible[0], members2 @ possible[1]),
        N_DIFFUSION_STEPS,
        LEAST_MATCHED,
        members1 @ (squares / (WIDTH * squared_radii(first, second))) @ members2.T,
        is_unverified=not (has_rivals(first) or has_rivals(second) or hints[0].ties.size),
    )


def _blurred(own: Sketch, other: Sketch) -> Sketch:
    """Widen neighbourhoods to the gap between the sides: finer detail cannot be expected to correspond."""
    squares = squared_distances(own.positions, other.positions)
    gap = np.mean([np.sqrt(np.median(squares.min(axis=axis))) for axis in (0, 1)])
    return replace(own, radii=np.maximum(own.radii, min(gap, WIDEST_BLUR * own.spread)))


def _not_offshoots(own: Sketch, other: Sketch, squares: np.ndarray, plan: np.ndarray) -> np.ndarray:
    """Rule out regions whose nearest partners have much nearer partners of their own, such as a side branch.

    No gap in the graph marks these. Nothing is ruled out that the batch effect is large enough to explain.
    """
    radii = np.sqrt(squared_radii(own, other))
    distances = np.sqrt(squares) / radii
    partners = distances.argmin(axis=1)
    theirs = distances.min(axis=0)
    shift = (plan.sum(axis=0) @ other.positions - plan.sum(axis=1) @ own.positions) / plan.sum()
    usual = max(np.median(theirs[np.unique(partners)]), np.linalg.norm(shift) / np.median(radii), 0.1)
    expected = np.maximum(own.diffuse(theirs[partners], 2), usual)
    return own.diffuse(distances.min(axis=1), 2) < OFFSHOOT_RATIO * expected
