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
    """Return locally optimal poses, best first, and the fit that scored them."""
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
    """Greedily pick up to `count` placements of some points, over `gap` apart on average."""
    by_axis = np.ascontiguousarray(places.T, np.float32)
    is_left, kept = np.ones(len(places), bool), list[int]()
    while is_left.any() and len(kept) < count:
        kept.append(int(is_left.argmax()))
        is_left &= _lengths(by_axis - by_axis[..., kept[-1], None]).mean(axis=0) > gap
    return kept


def _lengths(offsets: np.ndarray) -> np.ndarray:
    """Measure vectors whose coordinates run along the first axis, as NumPy sums a short last one slowly."""
    return np.sqrt(np.einsum("d...,d...", offsets, offsets))


def _seeds(
    fit: Fit, pixels: np.ndarray, spacing: float, freedom: Freedom, rng: np.random.Generator
) -> np.ndarray:
    """Fit poses to minimal random sets of matches, alike in expression and consistent in distance."""
    n_dimensions, free_scale = pixels.shape[1], freedom != "rigid"
    rows, columns = (rng.integers(len(places), size=N_MATCHES_TRIED) for places in (pixels, fit.probes))
    first, second = (unit_rows(values * fit.weights) for values in (fit.values, fit.probe_values))
    likeness = np.einsum("ij,ij->i", first.take(rows, axis=0), second.take(columns, axis=0))
    likest = np.flatnonzero(likeness >= np.partition(likeness, -N_ALLOWED)[-N_ALLOWED])
    allowed = likest[np.argsort(-likeness[likest], kind="stable")[:N_ALLOWED]]
    matches = np.array([pixels[rows[allowed]], fit.probes[columns[allowed]]], np.float32).transpose(2, 0, 1)

    # Each member holds one match of every set, as coordinates x sections x seeds.
    members = [matches.take(rng.integers(N_ALLOWED, size=N_SEEDS), axis=2)]
    if len(fit.known[0]):
        known = np.transpose(fit.known, (2, 0, 1))
        members[0][..., ::2] = known.take(rng.integers(known.shape[2], size=N_SEEDS // 2), axis=2)
    for _ in range(n_dimensions - 1):
        offered = matches.take(rng.integers(N_ALLOWED, size=(N_SEEDS, N_DRAWS)), axis=2)
        suits = np.ones((N_SEEDS, N_DRAWS), bool)
        for D1, D2 in (_lengths(offered - member[..., None]) for member in members):
            slack = np.minimum(D1, D2) * (WIDEST_SCALE - 1) + spacing if free_scale else spacing
            suits &= (np.abs(D1 - D2) < slack) & (min(3 * spacing, fit.size / 2) < D1)
        members.append(offered[..., np.arange(N_SEEDS), suits.argmax(axis=1)])
    targets, sources = np.array(members, float).transpose(2, 3, 0, 1)
    stretches = np.eye(n_dimensions)
    if freedom == "stretched":
        along = unit_rows(rng.normal(size=(N_SEEDS, n_dimensions)))
        stretches = stretches + along[:, :, None] * along[:, None] * rng.uniform(
            0, WIDEST_SCALE - 1, (N_SEEDS, 1, 1)
        )
    poses = procrustes(sources @ stretches, targets, free_scale)
    poses[..., :-1, :] = stretches @ poses[..., :-1, :]
    return np.concatenate(poses)


def _climbed(
    poses: np.ndarray, fit: Fit, steps: np.ndarray, freedom: Freedom, rng: np.random.Generator
) -> np.ndarray:
    """Hill-climb: perturb each pose at random, by each step size in turn, and keep the best trial."""
    identity, centre = np.eye(poses.shape[2]), fit.probes.mean(axis=0, keepdims=True)
    radius, shape = np.linalg.norm(fit.probes.std(axis=0)) + 1, (len(poses), N_TRIALS)
    for size in steps:
        sizes = size * np.minimum(np.arange(N_TRIALS), 1)[:, None, None]  # the first trial is unperturbed
        spin = rng.normal(size=shape + identity.shape) * sizes / radius / 3
        spin -= spin.swapaxes(-1, -2)
        turns = np.linalg.solve(identity + spin, identity - spin)  # the Cayley transform gives a rotation
        if freedom == "stretched":
            turns += rng.normal(size=turns.shape) * sizes / radius / 2
        elif freedom == "scaled":
            turns *= np.exp(rng.normal(size=(*shape, 1, 1)) * sizes / radius / 2)
        shifts = rng.normal(size=shape + centre.shape) * sizes
        trials = affine(poses[:, None, :-1] @ turns, centre, moved(centre, poses)[:, None] + shifts)
        scores = fit.scores(trials.reshape(-1, *poses.shape[1:])).reshape(shape)
        poses = trials[np.arange(len(poses)), scores.argmax(axis=1)]
    return poses
