"""How well two images agree where a pose makes them overlap.

    score = sum_channels weight * arctanh(surest_correlation * r) * sqrt(overlap - min_section_overlap)

r is a channel's Pearson correlation over the overlap. Poses that part known pairs are scored down.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sgw._method.tissue.affine import moved, scale_of
from sgw._method.tissue.images import ImagePair
from sgw._runtime.chunks import spans
from sgw._runtime.kernels import kernel, thread_map
from sgw._settings import Settings

POSES_PER_CHUNK = 256  # scored by one thread at a time


@dataclass(frozen=True)
class Fit:
    """The first image, and probes: some pixels of the second."""

    lookup: np.ndarray  # for each pixel of the first, in three dimensions, its row of `values` or -1
    values: np.ndarray  # the first's pixels of tissue x channels
    probes: np.ndarray  # probes x axes, in the second's pixels
    probe_values: np.ndarray  # probes x channels
    weights: np.ndarray  # of the channels
    n_probes: float  # how many probes the smaller section would hold
    paired_places: list[np.ndarray]  # each side's places that the user paired
    settings: Settings

    @classmethod
    def of(cls, pair: ImagePair, blur: float, n_probes: int, rng: np.random.Generator) -> Self:
        """Band-pass the images, and draw probes at a density of `n_probes` in the smaller section."""
        (first, second), settings = pair.images, pair.settings
        values = [
            (image.blurred(blur) - settings.backdrop * image.blurred(3 * blur))[image.inside]
            for image in pair.images
        ]
        lookup = np.where(first.inside, np.cumsum(first.inside).reshape(first.inside.shape) - 1, -1)
        n_probes = min(n_probes, pair.n_pixels)
        n_drawn = n_probes * len(second.pixels) // pair.n_pixels
        probe_rows = np.sort(rng.permutation(len(second.pixels))[:n_drawn])
        return cls(
            lookup=np.atleast_3d(lookup),
            values=values[0],
            probes=second.pixels[probe_rows],
            probe_values=values[1][probe_rows],
            weights=pair.weights,
            n_probes=n_probes,
            paired_places=pair.paired_places,
            settings=settings,
        )

    @property
    def size(self) -> float:
        """About the mean distance between two places of the smaller section, in pixels."""
        share = self.n_probes / len(self.probes)
        return float(1.3 * np.linalg.norm(self.probes.std(axis=0)) * share ** (1 / self.probes.shape[1]) + 1)

    def warped(self, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Return the fit with the second section's places moved."""
        first, second = self.paired_places
        return replace(self, probes=move(self.probes), paired_places=[first, move(second)])

    def scores(self, poses: np.ndarray) -> np.ndarray:
        """Return the evidence for each pose: the channels' mean Fisher's z, times the root of the overlap."""
        n_dimensions, settings = self.probes.shape[1], self.settings
        # The kernel works in three dimensions, so a flat section is padded with zeros.
        probes, maps = np.zeros((len(self.probes), 3)), np.zeros((len(poses), 4, 3))
        probes[:, :n_dimensions] = self.probes
        maps[:, [*range(n_dimensions), 3], :n_dimensions] = poses
        chunks = thread_map(
            lambda span: _correlate(maps[span], probes, self.probe_values, self.lookup, self.values),
            spans(len(poses), POSES_PER_CHUNK),
        )
        n_on_tissue, correlations = map(np.concatenate, zip(*chunks, strict=True))
        overlaps = n_on_tissue / self.n_probes * np.minimum(scale_of(poses), 1) ** n_dimensions
        fisher_z = np.arctanh(np.minimum(settings.surest_correlation, 0.999) * correlations) @ self.weights
        scores = np.maximum(fisher_z, 1e-6) * np.sqrt(
            np.maximum(overlaps - settings.min_section_overlap, 1e-6 * overlaps)
        )
        if len(self.paired_places[0]):
            targets, sources = self.paired_places
            pair_errors = np.linalg.norm(moved(sources, poses) - targets, axis=2).mean(axis=1)
            scores /= 1 + (pair_errors / (settings.different_pose * self.size)) ** 4
        return scores + 1e-30


@kernel
def _correlate(
    maps: np.ndarray, probes: np.ndarray, probe_values: np.ndarray, lookup: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each map how many probes land on tissue, and each channel's correlation over those."""
    n_channels = values.shape[1]
    n_on_tissue, correlations = np.zeros(len(maps)), np.zeros((len(maps), n_channels))
    sums = np.zeros((5, n_channels), np.float32)  # of a, b, a * a, b * b and a * b
    for index in range(len(maps)):
        pose, n_hits = maps[index], 0
        sums[:] = 0
        for probe in range(len(probes)):
            x, y, z = probes[probe, 0], probes[probe, 1], probes[probe, 2]
            i = x * pose[0, 0] + y * pose[1, 0] + z * pose[2, 0] + pose[3, 0] + 0.5
            j = x * pose[0, 1] + y * pose[1, 1] + z * pose[2, 1] + pose[3, 1] + 0.5
            k = x * pose[0, 2] + y * pose[1, 2] + z * pose[2, 2] + pose[3, 2] + 0.5
            if not (0 <= i < lookup.shape[0] and 0 <= j < lookup.shape[1] and 0 <= k < lookup.shape[2]):
                continue
            row = lookup[int(i), int(j), int(k)]
            if row >= 0:
                n_hits += 1
                for channel in range(n_channels):
                    a, b = values[row, channel], probe_values[probe, channel]
                    sums[0, channel] += a
                    sums[1, channel] += b
                    sums[2, channel] += a * a
                    sums[3, channel] += b * b
                    sums[4, channel] += a * b
        n_on_tissue[index] = n_hits
        for channel in range(n_channels):
            a, b = sums[0, channel], sums[1, channel]
            spread = (n_hits * sums[2, channel] - a * a) * (n_hits * sums[3, channel] - b * b)
            if spread > 0:
                correlations[index, channel] = max(
                    min((n_hits * sums[4, channel] - a * b) / spread**0.5, 1), -1
                )
    return n_on_tissue, correlations
