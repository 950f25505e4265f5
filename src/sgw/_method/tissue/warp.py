"""Warp the second section smoothly until its expression patterns match the first's.

The displacement is a Gaussian process on knots, with covariance exp(-d^2) + roughness * exp(-4 d) at the
relative distance d. Gauss-Newton steps on its whitened amplitudes, with Cauchy weights, minimise

    sum_probes weight * |difference of the images|^2 + stiffness * |amplitudes|^2
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from sgw._method.geometry.neighbors import settle
from sgw._method.tissue.affine import moved
from sgw._method.tissue.images import Image, ImagePair
from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map

N_KNOTS, MOST_PROBES = 120, 12_000
BLURS, STEPS_A_BLUR = (2.0, 1.0), 5  # in pixels
STIFFNESSES = np.geomspace(1, 1e5, 31)[:, None]


@dataclass(frozen=True)
class Knots:
    """A Gaussian process of moves: a broad stretch, and local moves that are rough enough for a tear."""

    places: np.ndarray
    size: float
    roughness: float

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """Return the covariance of each point's move with each knot's."""
        gaps = cdist(points, self.places) / self.size
        return np.exp(-(gaps**2)) + self.roughness * np.exp(-4 * gaps)


@dataclass(frozen=True)
class Warp:
    """A smooth move of the second image's pixels, which comes before their pose."""

    knots: Knots
    pulls: np.ndarray

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        """Return where the points go."""
        parts = spans(len(pixels), 2**12)
        moves = thread_map(lambda span: self.knots.covariance(pixels[span]) @ self.pulls, parts)
        return pixels + np.vstack([pixels[:0], *moves])


@dataclass(frozen=True)
class Level:
    """The images at one blur."""

    field: np.ndarray  # the first's pixels x its value and its slope along each axis x channels
    probe_values: np.ndarray
    probe_weight: float  # at most 1, as blurring makes nearby probes redundant
    inner: tuple[np.ndarray, np.ndarray]  # for the first's pixels, and for the probes


@dataclass(frozen=True)
class Bender:
    """What all warps of two images have in common."""

    first: Image
    levels: list[Level]
    probes: np.ndarray
    knots: Knots
    to_pulls: np.ndarray  # from independent amplitudes, which at the least stiffness are standard normal
    basis: np.ndarray  # the probes' moves for each amplitude

    @classmethod
    def of(cls, pair: ImagePair, rng: np.random.Generator) -> Self:
        """Blur the images, and spread knots over the second."""
        (first, second), levels = pair.images, []
        probes = rng.permutation(second.pixels)[: MOST_PROBES * len(second.pixels) // pair.n_pixels]
        for blur in BLURS:
            values = first.blurred(blur)
            field = np.stack([values, *np.gradient(values, axis=tuple(range(probes.shape[1])))], axis=-2)
            blur_area = (2 * np.sqrt(np.pi) * blur) ** probes.shape[1]
            weight = min(len(second.pixels) / len(probes) / blur_area, 1)
            at = tuple(probes.T.astype(int))
            levels.append(
                Level(field, second.blurred(blur)[at], weight, (first.inner(blur), second.inner(blur)[at]))
            )
        places = settle(probes, probes[: min(N_KNOTS, len(probes) // 8 + 1)], 3)
        knots = Knots(places, 2 * float(np.linalg.norm(probes.std(axis=0))) + 1, pair.settings.roughness)
        factor = linalg.cholesky(knots.covariance(places) + 1e-6 * np.eye(len(places)))
        to_pulls = pair.settings.most_stretch * knots.size * linalg.inv(factor)
        return cls(first, levels, probes, knots, to_pulls, knots.covariance(probes) @ to_pulls)

    def fitted(self, pose: np.ndarray) -> Warp:
        """Return the likeliest warp near a pose, by Gauss-Newton."""
        start, amplitudes = moved(self.probes, pose), np.zeros(self.knots.places.shape)
        for level in self.levels:
            for _ in range(STEPS_A_BLUR):
                amplitudes = self._improved(amplitudes, start + self.basis @ amplitudes, level)
        return Warp(self.knots, self.to_pulls @ amplitudes @ np.linalg.pinv(pose[:-1]))

    def _improved(self, amplitudes: np.ndarray, places: np.ndarray, level: Level) -> np.ndarray:
        """Take one step, at the stiffness of greatest marginal likelihood: rigid tissue stays rigid."""
        pixels, on = self.first.locate(places)
        if not on.any():
            return amplitudes
        found, observed, basis = level.field[tuple(pixels[on].T)], level.probe_values[on], self.basis[on]
        values = found[:, 0] + np.einsum("pd,pdc->pc", (places - pixels)[on], found[:, 1:])
        # Each channel may have its own offset and gain between the sections.
        misses = observed * values.std(axis=0) / (observed.std(axis=0) + 1e-6) - values
        deviations = misses.std(axis=0) + 1e-3
        misses, slopes = (misses - misses.mean(axis=0)) / deviations, found[:, 1:] / deviations
        # Near an edge a blur is one-sided, and would pull the section inwards.
        edge_weights = level.probe_weight * np.minimum(
            level.inner[0][tuple(pixels[on].T)], level.inner[1][on]
        )
        weights = 2 * edge_weights / (1 + (misses**2).mean(axis=1))  # unshared tissue must not pull
        weighted, dims = weights[:, None, None] * slopes, range(places.shape[1])
        curvatures = weighted @ slopes.transpose(0, 2, 1)
        lower = {(d, e): (basis.T * curvatures[:, d, e]) @ basis for d in dims for e in range(d + 1)}
        hessian = np.block([[lower[max(d, e), min(d, e)] for e in dims] for d in dims])
        gradient = basis.T @ (weighted @ misses[..., None])[..., 0]
        sizes, axes = linalg.eigh(hessian, driver="evd")
        sizes, pushes = np.maximum(sizes, 0), axes.T @ (gradient.T.ravel() + hessian @ amplitudes.T.ravel())
        likelihoods = (pushes**2 / (sizes + STIFFNESSES) - np.log1p(sizes / STIFFNESSES)).sum(axis=1)
        return (axes @ (pushes / (sizes + STIFFNESSES[likelihoods.argmax()]))).reshape(amplitudes.T.shape).T
