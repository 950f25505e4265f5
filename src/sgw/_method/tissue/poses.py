"""Search for the poses of the second section on the first: affine maps between their images' pixels.

As in RANSAC, seed poses are fitted to minimal sets of random matches. The best then climb the score of `Fit`.
"""

from typing import Literal, NamedTuple

import numpy as np

from sgw._method.geometry.views import unit_rows
from sgw._method.tissue.affine import affine, moved, procrustes
from sgw._method.tissue.fit import Fit
from sgw._method.tissue.images import ImagePair

N_MATCHES_TRIED = 100_000  # random pairs of a pixel and a probe
N_LIKEST = 5_000  # of those, the most alike in expression, from which seeds are made
N_SEEDS = 8_000  # sets of matches; each gives a pose and its mirror image
N_DRAWS = 64  # matches that are tried as a set's next one
COARSE_PROBES = 250  # in the smaller section, on the blurred images
FINE_PROBES = 1_000  # the same, on the sharp ones
N_COARSE_POSES = 150  # that climb on the blurred images
N_FINE_POSES = 24  # that go on to the sharp ones
N_COARSE_STEPS = 8  # of the climb on the blurred images
N_FINE_STEPS = 24  # and on the sharp ones
N_TRIALS = 12  # variants of a pose in each step
WIDEST_SCALE = 2.0  # with a free scale, the most that seeds may differ from equal pixels

Freedom = Literal["rigid", "scaled", "stretched"]  # the last gives each direction a scale of its own


class SearchResult(NamedTuple):
    """Locally optimal poses, best first, and the fit that scored them."""

    poses: np.ndarray
    fit: Fit


def search(pair: ImagePair, freedom: Freedom, rng: np.random.Generator) -> SearchResult:
    """Seed poses, and let the best climb: on blurred images, then on sharp ones."""
    pixels = pair.images[0].pixels
    spacing = max((pair.n_pixels / COARSE_PROBES) ** (1 / pixels.shape[1]), 1)  # of the coarse probes
    coarse = Fit.of(pair, max(0.6 * spacing, 1), COARSE_PROBES, rng)
    fine = Fit.of(pair, 1, FINE_PROBES, rng)
    poses = _seeds(coarse, pixels, spacing, freedom, rng)
    for fit, n_poses, step_sizes in (
        (coarse, N_COARSE_POSES, spacing * np.geomspace(1, 0.2, N_COARSE_STEPS)),
        (fine, N_FINE_POSES, spacing * np.geomspace(0.6, 0.1, N_FINE_STEPS)),
    ):
        poses = poses[np.argsort(-fit.scores(poses), kind="stable")[: 10 * n_poses]]
        few_probes = fit.probes[:: len(fit.probes) // 20 + 1]
        poses = poses[distinct_placements(moved(few_probes, poses), step_sizes[0], n_poses)]
        poses = _climbed(poses, fit, step_sizes, freedom, rng)
    return SearchResult(poses[np.argsort(-fine.scores(poses), kind="stable")], fine)


def distinct_placements(placements: np.ndarray, gap: float, max_picks: int) -> list[int]:
    """Greedily pick rows of placements x points x axes whose points lie over `gap` apart on average."""
    by_axis = np.ascontiguousarray(placements.T, np.float32)
    is_left, picks = np.ones(len(placements), bool), list[int]()
    while is_left.any() and len(picks) < max_picks:
        picks.append(int(is_left.argmax()))
        is_left &= _lengths(by_axis - by_axis[..., picks[-1], None]).mean(axis=0) > gap
    return picks


def _lengths(offsets: np.ndarray) -> np.ndarray:
    """Measure vectors whose coordinates run along the first axis, as NumPy sums a short last one slowly."""
    return np.sqrt(np.einsum("d...,d...", offsets, offsets))


def _likest_matches(fit: Fit, pixels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pair pixels with probes at random. Return the most alike by cosine, as axes x sections x matches."""
    rows = rng.integers(len(pixels), size=N_MATCHES_TRIED)
    columns = rng.integers(len(fit.probes), size=N_MATCHES_TRIED)
    first, second = unit_rows(fit.values * fit.weights), unit_rows(fit.probe_values * fit.weights)
    cosines = np.einsum("ij,ij->i", first.take(rows, axis=0), second.take(columns, axis=0))
    likest = np.flatnonzero(cosines >= np.partition(cosines, -N_LIKEST)[-N_LIKEST])
    likest = likest[np.argsort(-cosines[likest], kind="stable")[:N_LIKEST]]
    return np.array([pixels[rows[likest]], fit.probes[columns[likest]]], np.float32).transpose(2, 0, 1)


def _seeds(
    fit: Fit, pixels: np.ndarray, spacing: float, freedom: Freedom, rng: np.random.Generator
) -> np.ndarray:
    """Fit poses to minimal random sets of matches, alike in expression and consistent in distance."""
    n_dimensions, free_scale = pixels.shape[1], freedom != "rigid"
    matches = _likest_matches(fit, pixels, rng)

    # Each member holds one match of every set, as axes x sections x seeds.
    members = [matches.take(rng.integers(N_LIKEST, size=N_SEEDS), axis=2)]
    if len(fit.paired_places[0]):  # every other set starts from one of the user's pairs
        paired = np.transpose(fit.paired_places, (2, 0, 1))
        members[0][..., ::2] = paired.take(rng.integers(paired.shape[2], size=N_SEEDS // 2), axis=2)
    # The next match must lie well away from each earlier one, and about equally far on both sections.
    least_distance = min(3 * spacing, fit.size / 2)
    for _ in range(n_dimensions - 1):
        draws = matches.take(rng.integers(N_LIKEST, size=(N_SEEDS, N_DRAWS)), axis=2)
        is_consistent = np.ones((N_SEEDS, N_DRAWS), bool)
        for member in members:
            D1, D2 = _lengths(draws - member[..., None])
            slack = np.minimum(D1, D2) * (WIDEST_SCALE - 1) + spacing if free_scale else spacing
            is_consistent &= (np.abs(D1 - D2) < slack) & (least_distance < D1)
        members.append(draws[..., np.arange(N_SEEDS), is_consistent.argmax(axis=1)])
    targets, sources = np.array(members, float).transpose(2, 3, 0, 1)  # each seeds x members x axes

    stretches = np.eye(n_dimensions)
    if freedom == "stretched":  # each seed is first stretched along a random direction
        directions = unit_rows(rng.normal(size=(N_SEEDS, n_dimensions)))
        amounts = rng.uniform(0, WIDEST_SCALE - 1, (N_SEEDS, 1, 1))
        stretches = stretches + directions[:, :, None] * directions[:, None] * amounts
    poses = procrustes(sources @ stretches, targets, free_scale)
    poses[..., :-1, :] = stretches @ poses[..., :-1, :]
    return np.concatenate(poses)


def _climbed(
    poses: np.ndarray, fit: Fit, step_sizes: np.ndarray, freedom: Freedom, rng: np.random.Generator
) -> np.ndarray:
    """Hill-climb: perturb each pose at random, by each step size in turn, and keep the best trial."""
    identity, centre = np.eye(poses.shape[2]), fit.probes.mean(axis=0, keepdims=True)
    radius = np.linalg.norm(fit.probes.std(axis=0)) + 1
    shape = (len(poses), N_TRIALS)
    for step_size in step_sizes:
        # The first trial is unperturbed.
        sizes = step_size * np.minimum(np.arange(N_TRIALS), 1)[:, None, None]
        skew = rng.normal(size=shape + identity.shape) * sizes / radius / 3
        skew -= skew.swapaxes(-1, -2)
        linear_parts = np.linalg.solve(identity + skew, identity - skew)  # rotations, by the Cayley transform
        if freedom == "stretched":
            linear_parts += rng.normal(size=linear_parts.shape) * sizes / radius / 2
        elif freedom == "scaled":
            linear_parts *= np.exp(rng.normal(size=(*shape, 1, 1)) * sizes / radius / 2)
        shifts = rng.normal(size=shape + centre.shape) * sizes
        trials = affine(poses[:, None, :-1] @ linear_parts, centre, moved(centre, poses)[:, None] + shifts)
        scores = fit.scores(trials.reshape(-1, *poses.shape[1:])).reshape(shape)
        poses = trials[np.arange(len(poses)), scores.argmax(axis=1)]
    return poses
