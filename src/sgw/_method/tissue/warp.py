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

N_KNOTS = 120  # at most: the inducing points of the Gaussian process
MAX_PROBES = 12_000  # pixels at which the images are compared, in an area the size of the smaller section
BLURS = 2.0, 1.0  # in pixels, from coarse to fine
STEPS_PER_BLUR = 5  # of Gauss-Newton
STIFFNESSES = np.geomspace(1, 1e5, 31)[:, None]  # those that each step chooses from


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
    coefficients: np.ndarray  # knots x axes: the weight of each knot's covariance in the move

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        """Return where the points go."""
        chunks = spans(len(pixels), 2**12)
        moves = thread_map(lambda span: self.knots.covariance(pixels[span]) @ self.coefficients, chunks)
        return pixels + np.vstack([pixels[:0], *moves])


@dataclass(frozen=True)
class BlurLevel:
    """The images at one blur."""

    field: np.ndarray  # the first's pixels x its value and its slope along each axis x channels
    probe_values: np.ndarray  # probes x channels
    probe_weight: float  # at most 1, as blurring makes nearby probes redundant
    edge_weights: np.ndarray  # of the first's pixels
    probe_edge_weights: np.ndarray


@dataclass(frozen=True)
class WarpFitter:
    """What all warps of two images have in common."""

    first: Image
    levels: list[BlurLevel]
    probes: np.ndarray
    knots: Knots
    to_coefficients: np.ndarray  # from amplitudes, which at the least stiffness are standard normal
    basis: np.ndarray  # the probes' moves for each amplitude

    @classmethod
    def of(cls, pair: ImagePair, rng: np.random.Generator) -> Self:
        """Blur the images, and spread knots over the second."""
        first, second = pair.images
        probes = rng.permutation(second.pixels)[: MAX_PROBES * len(second.pixels) // pair.n_pixels]
        probe_indices = tuple(probes.T.astype(int))
        levels = []
        for blur in BLURS:
            values = first.blurred(blur)
            field = np.stack([values, *np.gradient(values, axis=tuple(range(probes.shape[1])))], axis=-2)
            blur_area = (2 * np.sqrt(np.pi) * blur) ** probes.shape[1]
            level = BlurLevel(
                field=field,
                probe_values=second.blurred(blur)[probe_indices],
                probe_weight=min(len(second.pixels) / len(probes) / blur_area, 1),
                edge_weights=first.edge_weights(blur),
                probe_edge_weights=second.edge_weights(blur)[probe_indices],
            )
            levels.append(level)
        places = settle(probes, probes[: min(N_KNOTS, len(probes) // 8 + 1)], n_steps=3)
        knots = Knots(places, 2 * float(np.linalg.norm(probes.std(axis=0))) + 1, pair.settings.roughness)
        factor = linalg.cholesky(knots.covariance(places) + 1e-6 * np.eye(len(places)))
        to_coefficients = pair.settings.max_stretch * knots.size * linalg.inv(factor)
        basis = knots.covariance(probes) @ to_coefficients
        return cls(
            first=first,
            levels=levels,
            probes=probes,
            knots=knots,
            to_coefficients=to_coefficients,
            basis=basis,
        )

    def fitted(self, pose: np.ndarray) -> Warp:
        """Return the likeliest warp near a pose, by Gauss-Newton."""
        start, amplitudes = moved(self.probes, pose), np.zeros(self.knots.places.shape)
        for level in self.levels:
            for _ in range(STEPS_PER_BLUR):
                amplitudes = self._improved(amplitudes, start + self.basis @ amplitudes, level)
        return Warp(self.knots, self.to_coefficients @ amplitudes @ np.linalg.pinv(pose[:-1]))

    def _improved(self, amplitudes: np.ndarray, places: np.ndarray, level: BlurLevel) -> np.ndarray:
        """Take one Gauss-Newton step from amplitudes, knots x axes, that put the probes at `places`."""
        pixels, on_tissue = self.first.locate(places)
        if not on_tissue.any():
            return amplitudes
        indices = tuple(pixels[on_tissue].T)
        field, observed, basis = level.field[indices], level.probe_values[on_tissue], self.basis[on_tissue]
        # The first image at the probes, to first order from the nearest pixel.
        values = field[:, 0] + np.einsum("pd,pdc->pc", (places - pixels)[on_tissue], field[:, 1:])
        # Each channel may have its own offset and gain between the sections.
        residuals = observed * values.std(axis=0) / (observed.std(axis=0) + 1e-6) - values
        deviations = residuals.std(axis=0) + 1e-3
        residuals = (residuals - residuals.mean(axis=0)) / deviations  # probes x channels
        slopes = field[:, 1:] / deviations  # probes x axes x channels

        # Near an edge a blur is one-sided, and would pull the section inwards.
        edge_weights = np.minimum(level.edge_weights[indices], level.probe_edge_weights[on_tissue])
        weights = level.probe_weight * edge_weights
        weights = 2 * weights / (1 + (residuals**2).mean(axis=1))  # Cauchy: unshared tissue must not pull

        # The normal equations, with a block of knots x knots for each two axes.
        weighted_slopes = weights[:, None, None] * slopes
        curvatures = weighted_slopes @ slopes.transpose(0, 2, 1)
        axes = range(places.shape[1])
        lower = {(d, e): (basis.T * curvatures[:, d, e]) @ basis for d in axes for e in range(d + 1)}
        hessian = np.block([[lower[max(d, e), min(d, e)] for e in axes] for d in axes])
        gradient = basis.T @ (weighted_slopes @ residuals[..., None])[..., 0]
        right_side = gradient.T.ravel() + hessian @ amplitudes.T.ravel()
        return _ridge_solution(hessian, right_side).reshape(amplitudes.T.shape).T


def _ridge_solution(hessian: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """Solve at the stiffness of greatest marginal likelihood (empirical Bayes): rigid tissue stays rigid."""
    eigenvalues, eigenvectors = linalg.eigh(hessian, driver="evd")
    eigenvalues = np.maximum(eigenvalues, 0)
    projected = eigenvectors.T @ right_side
    log_likelihoods = projected**2 / (eigenvalues + STIFFNESSES) - np.log1p(eigenvalues / STIFFNESSES)
    stiffness = STIFFNESSES[log_likelihoods.sum(axis=1).argmax()]
    return eigenvectors @ (projected / (eigenvalues + stiffness))
