"""Choose how one section lies on another, and compare that with other poses and with chance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from sgw._method.rivalry import MAX_SOLUTIONS, check_solution_index, has_close_rival, solution_probabilities
from sgw._method.tissue.affine import composed, inverse, moved, procrustes, scale_of
from sgw._method.tissue.images import Image, ImagePair, pixel_size
from sgw._method.tissue.poses import Freedom, distinct_placements, search
from sgw._method.tissue.warp import Warp, WarpFitter
from sgw._runtime.kernels import generators, thread_map
from sgw._settings import Settings

SEARCH_PIXELS = 2_500  # at most, of tissue in the smaller section, in the search for poses
FINEST_PIXELS = 25_000  # the same, in the last warp
MIN_GAP = 2.0  # pixels: blurred images cannot tell closer poses apart
CELLS_FOR_POSE = 5_000  # at most, to fit the rigid map to the warp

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
    is_ambiguous: bool  # whether another solution fits about as well
    agreement: float  # the probability of the chosen solution
    null_ratio: float  # the best score of images that cannot correspond, over the best here
    unplaced: float = 0.0  # the share of a section in loose pieces that may lie wrong

    def then(self, other: Self) -> Self:
        """Compose with the registration of the target section. Its doubts carry over."""
        return replace(
            self,
            rigid=lambda places: other.rigid(self.rigid(places)),
            scale=self.scale * other.scale,
            warped=lambda places: other.warped(self.warped(places)),
            is_ambiguous=self.is_ambiguous or other.is_ambiguous,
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
    solution_index: int,
) -> Registration:
    """Lay the second section on the first. `pairs` are rows known to correspond."""

    def images_at(scale: float) -> ImagePair:
        scaled = [coordinates[0], scale * coordinates[1]]
        return ImagePair.of(scaled, values, pairs, pixel_size(scaled, SEARCH_PIXELS), settings)

    scale = 1.0
    if free_scale:  # a first search finds the scale at which both are blurred alike
        scale = section_radius(coordinates[0]) / section_radius(coordinates[1])
        scale *= float(scale_of(search(images_at(scale), "scaled", rng).poses[0]))
    pair = images_at(scale)

    # Three searches: the real one, a null one that shows what chance scores, and one with a free stretch.
    freedom: Freedom = "scaled" if free_scale else "rigid"
    freedoms: list[Freedom] = [freedom, freedom, "stretched"]
    image_pairs = [pair, pair.negated(), pair]
    tasks = zip(image_pairs, freedoms, generators(rng, 3), strict=True)
    (poses, fit), null, stretched = thread_map(lambda task: search(*task), tasks)
    null_ratio = null.fit.scores(null.poses[:1])[0] / fit.scores(poses[:1])[0]

    # Warp the best distinct poses and, as the last, the best stretched one. Then score them again.
    gap = max(settings.different_pose * fit.size, MIN_GAP)
    warp_fitter = WarpFitter.of(pair, rng)
    distinct = distinct_placements(moved(fit.probes, poses), gap, MAX_SOLUTIONS)
    poses = np.r_[poses[distinct], stretched.poses[:1]]
    warps = thread_map(warp_fitter.fitted, poses)
    warped_fits = [(fit.warped(warp), pose) for warp, pose in zip(warps, poses, strict=True)]
    scores = np.array([warped_fit.scores(pose[None])[0] for warped_fit, pose in warped_fits])
    placements = np.array([moved(warped_fit.probes, pose) for warped_fit, pose in warped_fits])
    scores[-1] = _stretched_score(poses[-1], scores, placements, gap, free_scale, settings)

    solutions = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]
    solutions = solutions[distinct_placements(placements[solutions], gap, MAX_SOLUTIONS)]
    check_solution_index(solution_index, len(solutions))
    winner = solutions[solution_index]
    loss_ratios = scores.max() / scores[solutions]
    mean_moves = np.linalg.norm(placements[solutions] - placements[winner], axis=2).mean(axis=1)
    warped = _in_coordinates(pair, warps[winner], poses[winner], scale)
    warped = _sharpened(warped, pair, coordinates, values, rng)
    rigid_map, stretches = _nearest_pose(warped, pair.images[0], coordinates[1], free_scale)
    return Registration(
        rigid=partial(moved, maps=rigid_map),
        warped=warped,
        scale=float(scale_of(rigid_map)),
        stretches=stretches,
        loss_ratios=loss_ratios,
        differences=mean_moves / fit.size,
        is_ambiguous=has_close_rival(loss_ratios, solution_index, settings),
        agreement=float(solution_probabilities(loss_ratios, settings)[solution_index]),
        null_ratio=float(null_ratio),
    )


def _stretched_score(
    pose: np.ndarray,
    scores: np.ndarray,
    placements: np.ndarray,
    gap: float,
    free_scale: bool,
    settings: Settings,
) -> float:
    """Return the score of the freely stretched pose, which is the last of `scores`, or 0 to drop it.

    It always fits a little better, so it is kept only if it stretches more than tissue can, as wrong units
    would. If it lies elsewhere than the best of the others, it must also score clearly higher.
    """
    score = scores[-1]
    if not free_scale:  # make up for the overlap that `Fit.scores` takes off a pose that shrinks
        score /= min(scale_of(pose), 1) ** (placements.shape[2] / 2)
    is_elsewhere = len(distinct_placements(placements[np.r_[scores[:-1].argmax(), -1]], gap, 2)) > 1
    least_score = settings.ambiguous_below**is_elsewhere * scores[:-1].max()
    stretches = np.linalg.svd(pose[:-1])[1] / (scale_of(pose) if free_scale else 1)
    return 0 if max(strains(stretches, settings)) < 1 or score < least_score else score


def strains(stretches: np.ndarray, settings: Settings) -> tuple[float, float]:
    """Return the change of shape and that of size, each over the most that is likely of tissue."""
    log_stretches = np.log(stretches) / settings.max_stretch
    return np.ptp(log_stretches) / 4, abs(log_stretches.mean()) / 1.5


def _in_coordinates(pair: ImagePair, warp: Warp, pose: np.ndarray, scale: float = 1) -> Move:
    """Turn a warp and a pose, which act on pixels, into a map between the sections' coordinates."""
    first, second = pair.images
    to_first = composed(pose, inverse(first.to_pixels))
    return lambda places: moved(warp(moved(scale * places, second.to_pixels)), to_first)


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
    pixel_width = pixel_size(places, FINEST_PIXELS)
    if 1.5 * pixel_width > 1 / scale_of(coarse.images[0].to_pixels):  # hardly finer than the coarse pixels
        return warped
    pair = ImagePair.of(places, values, np.zeros((0, 2), int), pixel_width, coarse.settings)
    pose = composed(inverse(pair.images[1].to_pixels), pair.images[0].to_pixels)
    fine_warp = _in_coordinates(pair, WarpFitter.of(pair, rng).fitted(pose), pose)
    return lambda points: fine_warp(warped(points))


def _nearest_pose(
    warped: Move, first: Image, coordinates: np.ndarray, free_scale: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rigid map that is most like the warp where the sections overlap, and the stretches left."""
    sources = coordinates[:: len(coordinates) // CELLS_FOR_POSE + 1]
    targets = warped(sources)
    on_tissue = first.locate(moved(targets, first.to_pixels))[1]
    on_tissue |= on_tissue.mean() < 0.05  # if hardly any cell is, use them all
    poses = procrustes(sources[on_tissue], targets[on_tissue], free_scale)
    pose = poses[np.linalg.norm(moved(sources, poses) - targets, axis=(1, 2)).argmin()]
    before, after = (
        points - points.mean(axis=0) for points in (moved(sources[on_tissue], pose), targets[on_tissue])
    )
    strain = np.linalg.lstsq(before, after - before, rcond=1e-2)[0]
    return pose, np.linalg.svd(np.eye(len(strain)) + strain, compute_uv=False)


def section_radius(coordinates: np.ndarray) -> float:
    """Return the distance from the middle within which four fifths of a section lie."""
    offsets = np.linalg.norm(coordinates - np.median(coordinates, axis=0), axis=1)
    return float(np.quantile(offsets[offsets > 0], 0.8))
