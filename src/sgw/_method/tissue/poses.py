"""Search for the poses of the second section on the first."""

from typing import Literal

import numpy as np

from sgw._method.geometry.views import unit_rows
from sgw._method.tissue.affine import affine, moved, procrustes
from sgw._method.tissue.fit import Fit
from sgw._method.tissue.images import ImagePair

N_MATCHES_TRIED, N_ALLOWED = 100_000, 5_000
N_SEEDS, N_DRAWS = 8_000, 64
COARSE_PROBES, FINE_PROBES = 250, 1_000
N_COARSE, N_FINE = 150, 24  # poses that climb at each blur
N_TRIALS, COARSE_STEPS, FINE_STEPS = 12, 8, 24
WIDEST_SCALE = 2.0  # with a free scale, the most that seeds may differ from equal pixels

Freedom = Literal["rigid", "scaled", "stretched"]  # the last gives each direction a scale of its own


def search(pair: ImagePair, freedom: Freedom, rng: np.random.Generator) -> tuple[np.ndarray, Fit]:
    """Return some poses that are each the best near by, and the fit that judged them."""
    first = pair.images[0].pixels
    spacing = max((pair.n_pixels / COARSE_PROBES) ** (1 / first.shape[1]), 1)
    coarse, fine = Fit.of(pair, max(0.6 * spacing, 1), COARSE_PROBES, rng), Fit.of(pair, 1, FINE_PROBES, rng)
    poses = _seeds(coarse, first, spacing, freedom, rng)
    for fit, count, steps in (
        (coarse, N_COARSE, spacing * np.geomspace(1, 0.2, COARSE_STEPS)),
        (fine, N_FINE, spacing * np.geomspace(0.6, 0.1, FINE_STEPS)),
    ):
        poses = poses[np.argsort(-fit.scores(poses), kind="stable")[: 10 * count]]
        poses = poses[different(moved(fit.probes[:: len(fit.probes) // 20 + 1], poses), steps[0], count)]
        poses = _climbed(poses, fit, steps, freedom, rng)
    return poses[np.argsort(-fine.scores(poses), kind="stable")], fine


def different(places: np.ndarray, gap: float, count: int) -> list[int]:
    """Pick the first few ways to place some points that lie so far from each other, on average."""
    left, kept = np.arange(len(places)), list[int]()
    while len(left) and len(kept) < count:
        kept.append(left[0])
        left = left[np.linalg.norm(places[left] - places[left[0]], axis=2).mean(axis=1) > gap]
    return kept


def _seeds(
    fit: Fit, pixels: np.ndarray, spacing: float, freedom: Freedom, rng: np.random.Generator
) -> np.ndarray:
    """Draw the least supports that fix a pose: matches that are alike in expression, and free of conflict."""
    n_dimensions, free_scale = pixels.shape[1], freedom != "rigid"
    rows, columns = (rng.integers(len(own), size=N_MATCHES_TRIED) for own in (pixels, fit.probes))
    first, second = (unit_rows(own * fit.weights) for own in (fit.values, fit.probe_values))
    likeness = np.einsum("ij,ij->i", first[rows], second[columns])
    allowed = np.argsort(-likeness, kind="stable")[:N_ALLOWED]
    matches = np.stack([pixels[rows[allowed]], fit.probes[columns[allowed]]]).astype(np.float32)

    supports = matches[:, rng.integers(matches.shape[1], size=(N_SEEDS, 1))]
    if len(fit.known[0]):
        supports[:, ::2] = np.array(fit.known)[:, rng.integers(len(fit.known[0]), size=(N_SEEDS // 2, 1))]
    for _ in range(n_dimensions - 1):
        offered = matches[:, rng.integers(matches.shape[1], size=(N_SEEDS, N_DRAWS))]
        D1, D2 = np.linalg.norm(offered[:, :, :, None] - supports[:, :, None], axis=-1)
        slack = np.minimum(D1, D2) * (WIDEST_SCALE - 1) * free_scale + spacing
        suits = ((np.abs(D1 - D2) < slack) & (min(3 * spacing, fit.size / 2) < D1)).all(axis=2)
        supports = np.concatenate(
            [supports, offered[:, np.arange(N_SEEDS), suits.argmax(axis=1), None]], axis=2
        )
    targets, sources = supports.astype(float)
    stretches = np.eye(n_dimensions)
    if freedom == "stretched":
        along = unit_rows(rng.normal(size=(N_SEEDS, n_dimensions)))
        stretches = stretches + along[:, :, None] * along[:, None] * rng.uniform(
            0, WIDEST_SCALE - 1, (N_SEEDS, 1, 1)
        )
    poses = np.array([procrustes(sources @ stretches, targets, sign, free_scale) for sign in (1, -1)])
    poses[..., :-1, :] = stretches @ poses[..., :-1, :]
    return np.concatenate(poses)


def _climbed(
    poses: np.ndarray, fit: Fit, steps: np.ndarray, freedom: Freedom, rng: np.random.Generator
) -> np.ndarray:
    """Jog each pose at random by each step in turn, and keep what scores better."""
    identity, centre = np.eye(poses.shape[2]), fit.probes.mean(axis=0, keepdims=True)
    radius, shape = np.linalg.norm(fit.probes.std(axis=0)) + 1, (len(poses), N_TRIALS)
    for size in steps:
        sizes = size * np.minimum(np.arange(N_TRIALS), 1)[:, None, None]  # the first trial stays
        spin = rng.normal(size=shape + identity.shape) * sizes / radius / 3
        spin -= spin.swapaxes(-1, -2)
        turns = np.linalg.solve(identity + spin, identity - spin)  # Cayley's map makes a rotation
        if freedom == "stretched":
            turns += rng.normal(size=turns.shape) * sizes / radius / 2
        elif freedom == "scaled":
            turns *= np.exp(rng.normal(size=(*shape, 1, 1)) * sizes / radius / 2)
        shifts = rng.normal(size=shape + centre.shape) * sizes
        trials = affine(poses[:, None, :-1] @ turns, centre, moved(centre, poses)[:, None] + shifts)
        scores = fit.scores(trials.reshape(-1, *poses.shape[1:])).reshape(shape)
        poses = trials[np.arange(len(poses)), scores.argmax(axis=1)]
    return poses
