"""Choose how one section lies on another, and judge that against its rivals and against chance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from sgw._method.rivalry import MOST_SOLUTIONS, beliefs, check_chosen, has_close_rival
from sgw._method.tissue.affine import composed, inverse, moved, procrustes, scale_of
from sgw._method.tissue.images import Image, ImagePair, pixel_size
from sgw._method.tissue.poses import Freedom, different, search
from sgw._method.tissue.warp import Bender, Warp
from sgw._runtime.kernels import generators, thread_map
from sgw._settings import Settings

SEARCH_PIXELS, FINEST_PIXELS = 2_500, 25_000  # of tissue, in the smaller section
LEAST_GAP = 2.0  # pixels: blurred images cannot tell closer poses apart
CELLS_FOR_POSE = 5_000

Move = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Registration:
    """The map from one section's coordinates to another's."""

    rigid: Move
    warped: Move
    scale: float  # of the rigid map
    stretches: np.ndarray  # what the warp does to lengths beyond that, along its main directions
    loss_ratios: np.ndarray  # the best score over that of each clearly different solution
    differences: np.ndarray  # how far each moves the section from the chosen one, in mean distances
    is_close: bool  # whether another solution fits about as well
    agreement: float  # the belief in the chosen solution
    null_ratio: float  # the best score of images that cannot correspond, over the best here
    unplaced: float = 0.0  # the share of a section in loose pieces that may lie wrong

    def then(self, other: Self) -> Self:
        """Compose with the registration of the target section. Its doubts carry over."""
        return replace(
            self,
            rigid=lambda places: other.rigid(self.rigid(places)),
            scale=self.scale * other.scale,
            warped=lambda places: other.warped(self.warped(places)),
            is_close=self.is_close or other.is_close,
            agreement=self.agreement * other.agreement,
            null_ratio=max(self.null_ratio, other.null_ratio),
        )


def find_registration(
    coordinates: list[np.ndarray],
    values: list[np.ndarray],
    pairs: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    *,
    free_scale: bool,
    chosen: int,
) -> Registration:
    """Lay the second section on the first. `pairs` are rows known to correspond."""

    def drawn(scale: float) -> ImagePair:
        scaled = [coordinates[0], scale * coordinates[1]]
        return ImagePair.of(scaled, values, pairs, pixel_size(scaled, SEARCH_PIXELS), settings)

    scale = 1.0
    if free_scale:  # a first search finds the scale at which both are blurred alike
        scale = spread(coordinates[0]) / spread(coordinates[1])
        scale *= float(scale_of(search(drawn(scale), "scaled", rng)[0][0]))
    pair = drawn(scale)
    freedom: Freedom = "scaled" if free_scale else "rigid"
    searches: list[tuple[ImagePair, Freedom]] = [
        (pair, freedom),
        (pair.negated(), freedom),
        (pair, "stretched"),
    ]
    (poses, fit), (null_poses, null_fit), (stretched, _) = thread_map(
        lambda arguments: search(*arguments),
        [(*task, generator) for task, generator in zip(searches, generators(rng, 3), strict=True)],
    )
    null_ratio = null_fit.scores(null_poses[:1])[0] / fit.scores(poses[:1])[0]

    gap, bender = max(settings.different_pose * fit.size, LEAST_GAP), Bender.of(pair, rng)
    poses = np.r_[poses[different(moved(fit.probes, poses), gap, MOST_SOLUTIONS)], stretched[:1]]
    warps = thread_map(bender.fitted, poses)
    bent = [fit.bent(warp) for warp in warps]
    scores = np.array([bent_fit.scores(pose[None])[0] for bent_fit, pose in zip(bent, poses, strict=True)])
    places = np.array([moved(bent_fit.probes, pose) for bent_fit, pose in zip(bent, poses, strict=True)])
    # The last pose, with a free stretch, always fits a little better. Keep it only if it stretches more
    # than tissue can, as wrong units would.
    is_elsewhere = len(different(places[np.r_[scores[:-1].argmax(), -1]], gap, 2)) > 1
    scores[-1] /= min(scale_of(poses[-1]), 1) ** (places.shape[2] / 2) if not free_scale else 1
    stretches = np.linalg.svd(poses[-1][:-1])[1] / (scale_of(poses[-1]) if free_scale else 1)
    if (
        max(strains(stretches, settings)) < 1
        or scores[-1] < settings.ambiguous_below**is_elsewhere * scores[:-1].max()
    ):
        scores[-1] = 0
    order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]
    order = order[different(places[order], gap, MOST_SOLUTIONS)]
    check_chosen(chosen, len(order))
    ratios = scores.max() / scores[order]
    warped = _in_coordinates(pair, warps[order[chosen]], poses[order[chosen]], scale)
    warped = _sharpened(warped, pair, coordinates, values, rng)
    pose, stretches = _nearest_pose(warped, pair.images[0], coordinates[1], free_scale)
    return Registration(
        partial(moved, maps=pose),
        warped,
        float(scale_of(pose)),
        stretches,
        ratios,
        np.linalg.norm(places[order] - places[order[chosen]], axis=2).mean(axis=1) / fit.size,
        has_close_rival(ratios, chosen, settings),
        float(beliefs(ratios, settings)[chosen]),
        float(null_ratio),
    )


def strains(stretches: np.ndarray, settings: Settings) -> tuple[float, float]:
    """Return the change of shape and that of size, each over the most that is likely of tissue."""
    logs = np.log(stretches) / settings.most_stretch
    return np.ptp(logs) / 4, abs(logs.mean()) / 1.5


def _in_coordinates(pair: ImagePair, warp: Warp, pose: np.ndarray, scale: float = 1) -> Move:
    first, second = pair.images
    back = composed(pose, inverse(first.to_pixels))
    return lambda places: moved(warp(moved(scale * places, second.to_pixels)), back)


def _sharpened(
    warped: Move,
    coarse: ImagePair,
    coordinates: list[np.ndarray],
    values: list[np.ndarray],
    rng: np.random.Generator,
) -> Move:
    """Warp once more, on finer pixels, if there are cells enough to fill them."""
    if coarse.n_pixels < SEARCH_PIXELS / 2:
        return warped
    places = [coordinates[0], warped(coordinates[1])]
    pixel = pixel_size(places, FINEST_PIXELS)
    if 1.5 * pixel > 1 / scale_of(coarse.images[0].to_pixels):
        return warped
    pair = ImagePair.of(places, values, np.zeros((0, 2), int), pixel, coarse.settings)
    pose = composed(inverse(pair.images[1].to_pixels), pair.images[0].to_pixels)
    further = _in_coordinates(pair, Bender.of(pair, rng).fitted(pose), pose)
    return lambda points: further(warped(points))


def _nearest_pose(
    warped: Move, first: Image, coordinates: np.ndarray, free_scale: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rigid map that is most like the warp where the sections overlap, and the stretches left."""
    sources = coordinates[:: len(coordinates) // CELLS_FOR_POSE + 1]
    targets = warped(sources)
    on_tissue = first.locate(moved(targets, first.to_pixels))[1]
    on_tissue |= on_tissue.mean() < 0.05
    poses = procrustes(sources[on_tissue], targets[on_tissue], free_scale)
    pose = poses[np.linalg.norm(moved(sources, poses) - targets, axis=(1, 2)).argmin()]
    before, after = (
        points - points.mean(axis=0) for points in (moved(sources[on_tissue], pose), targets[on_tissue])
    )
    strain = np.linalg.lstsq(before, after - before, rcond=1e-2)[0]
    return pose, np.linalg.svd(np.eye(len(strain)) + strain, compute_uv=False)


def spread(coordinates: np.ndarray) -> float:
    """Return the distance from the middle within which four fifths of a section lie."""
    offsets = np.linalg.norm(coordinates - np.median(coordinates, axis=0), axis=1)
    return float(np.quantile(offsets[offsets > 0], 0.8))
