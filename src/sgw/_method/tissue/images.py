"""Sections as images on pixels of one size, with a channel for each spatial pattern of expression.

The channels are a minimum noise fraction transform: the solutions v of `noise @ v = s * total @ v` with the
least s. The noise covariance comes from the difference between the two halves of a checkerboard of pixels.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, ndimage

from sgw._method.tissue.affine import moved
from sgw._runtime.caching import cached_property
from sgw._runtime.csr import by_rows
from sgw._settings import Settings

MAX_PIXELS_OF_TISSUE = 40_000  # in the larger section
MAX_PIXELS = 2**19  # in an image, with its background
CELLS_PER_PIXEL = 1.6  # on average, where there are any: with fewer, tissue is full of holes
CELLS_MEASURED = 100_000  # at most, to find a section's axes and the size of a pixel
MARGIN = 3  # empty pixels around a section


@dataclass(frozen=True)
class Image:
    """The number of cells in each pixel, and the sums of their values."""

    to_pixels: np.ndarray  # the map from coordinates
    counts: np.ndarray
    sums: np.ndarray  # with one more axis, for the channels

    @classmethod
    def of(cls, coordinates: np.ndarray, values: np.ndarray, pixel_width: float) -> Self:
        """Pool cells along the section's own axes, so that its pose cannot matter."""
        axes, low, high = _box(coordinates)
        to_pixels = np.vstack([axes / pixel_width, MARGIN - low / pixel_width])
        shape = np.ceil((high - low) / pixel_width).astype(int) + 2 * MARGIN + 1
        indices = np.rint(moved(coordinates, to_pixels)).clip(-1, shape).astype(int)
        is_shown = ((indices >= 0) & (indices < shape)).all(axis=1)
        flat_indices = np.ravel_multi_index(tuple(indices.T), shape, "clip")
        pooling = by_rows(flat_indices[:, None], is_shown[:, None], shape.prod()).T
        counts, sums = pooling @ np.ones(len(values), np.float32), pooling @ values
        sums -= np.outer(counts, sums.sum(axis=0) / counts.sum())  # centre each channel
        return cls(to_pixels, counts.reshape(shape), sums.reshape(*shape, -1))

    @cached_property
    def inside(self) -> np.ndarray:
        """Whether each pixel is tissue."""
        filled = ndimage.gaussian_filter(1.0 * (self.counts > 0), 1, mode="constant")
        return (self.counts > 0) | (filled > np.median(filled[self.counts > 0]) / 2)

    @cached_property
    def pixels(self) -> np.ndarray:
        """The places of the pixels that are tissue."""
        return np.argwhere(self.inside).astype(float)

    def locate(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pixel nearest to each place, and whether that is tissue."""
        pixels = np.rint(places).clip(0, np.array(self.counts.shape) - 1).astype(int)
        return pixels, self.inside[tuple(pixels.T)]

    def blurred(self, width: float) -> np.ndarray:
        """Return the mean of the cells around each pixel."""
        axes = tuple(range(self.counts.ndim))
        sums, counts = (
            ndimage.gaussian_filter(totals, width, mode="constant", axes=axes)
            for totals in (self.sums, self.counts)
        )
        return sums / np.maximum(counts, 1e-12)[..., None]

    def edge_weights(self, width: float) -> np.ndarray:
        """Return 1 amid tissue, and next to 0 where a blur of this width reaches over its edge."""
        return np.clip(4 * ndimage.gaussian_filter(1.0 * self.inside, width, mode="constant") - 3, 0.01, 1)

    def covariances(self) -> np.ndarray:
        """Return the covariance of the channels' blurred values, and the part of it that is noise."""
        checkered = np.indices(self.counts.shape).sum(axis=0) % 2 == 0
        halves = (
            replace(self, counts=self.counts * mask, sums=self.sums * mask[..., None])
            for mask in (checkered, ~checkered)
        )
        first, second = (half.blurred(1)[self.inside].astype(float) for half in halves)
        # The halves' sum holds signal and noise, and their difference only noise.
        return np.array([np.atleast_2d(np.cov((first + sign * second).T / 2, ddof=0)) for sign in (1, -1)])


@dataclass(frozen=True)
class ImagePair:
    """Two sections, in the channels that vary most smoothly."""

    images: list[Image]
    weights: np.ndarray  # of the channels, by the share of each that is signal; they sum to 1
    paired_places: list[np.ndarray]  # each side's places that the user paired
    settings: Settings

    @classmethod
    def of(
        cls,
        coordinates: list[np.ndarray],
        values: list[np.ndarray],
        pairs: np.ndarray,
        pixel_width: float,
        settings: Settings,
    ) -> Self:
        """Draw both sections, and find the mixtures of their values that hold the least noise."""
        images = [
            Image.of(places, expression, pixel_width)
            for places, expression in zip(coordinates, values, strict=True)
        ]
        total, noise = np.mean([image.covariances() for image in images], axis=0)
        ridge = (1e-3 * np.trace(total) / len(total) + 1e-12) * np.eye(len(total))
        noise_shares, channels = linalg.eigh(noise + ridge, total + ridge)
        noise_shares, channels = noise_shares[: settings.n_patterns], channels[:, : settings.n_patterns]
        images = [replace(image, sums=image.sums @ channels.astype(np.float32)) for image in images]
        weights = np.maximum(1 - noise_shares, 0.01)
        paired = [moved(coordinates[side][pairs[:, side]], images[side].to_pixels) for side in range(2)]
        return cls(images, weights / weights.sum(), paired, settings)

    @property
    def n_pixels(self) -> int:
        """The size of the smaller section."""
        return min(len(image.pixels) for image in self.images)

    def negated(self) -> Self:
        """Return a null pair: the same shapes and textures, but no part corresponds."""
        first, second = self.images
        return replace(self, images=[first, replace(second, sums=-second.sums)])


class _Box(NamedTuple):
    axes: np.ndarray  # as columns
    low: np.ndarray
    high: np.ndarray


def _box(coordinates: np.ndarray) -> _Box:
    """Return a section's principal axes, and its ends along them without any far strays."""
    sample = coordinates[:: len(coordinates) // CELLS_MEASURED + 1]
    offsets = np.linalg.norm(sample - np.median(sample, axis=0), axis=1)
    sample = sample[offsets <= 3 * np.quantile(offsets, 0.9)]
    axes = np.linalg.eigh(np.cov(sample.T))[1]
    projected = sample @ axes
    return _Box(axes, projected.min(axis=0), projected.max(axis=0))


def pixel_size(coordinates: list[np.ndarray], n_pixels: int) -> float:
    """Return the finest pixel that both sections fill, and that gives the smaller at most `n_pixels`."""
    rng = np.random.default_rng(0)
    boxes = [_box(places) for places in coordinates]
    samples = [
        np.unique(places[rng.permutation(len(places))[:CELLS_MEASURED]], axis=0) @ box.axes - box.low
        for places, box in zip(coordinates, boxes, strict=True)
    ]
    extents = np.array([box.high - box.low for box in boxes])
    strides = 2.0 ** (17 * np.arange(extents.shape[1]))  # to encode a pixel's indices as one number

    def is_coarse_enough(width: float) -> bool:
        if (extents / width + 2 * MARGIN + 2).prod(axis=1).max() > MAX_PIXELS:
            return False
        n_filled = [len(np.unique(np.rint(sample / width) @ strides)) for sample in samples]
        are_full = all(
            len(sample) >= CELLS_PER_PIXEL * n for sample, n in zip(samples, n_filled, strict=True)
        )
        return are_full and min(n_filled) <= n_pixels and max(n_filled) <= MAX_PIXELS_OF_TISSUE

    fine, coarse = extents.max() / MAX_PIXELS, extents.max()
    for _ in range(10):  # bisection on a log scale
        middle = np.sqrt(fine * coarse)
        fine, coarse = (fine, middle) if is_coarse_enough(middle) else (middle, coarse)
    return float(coarse)
