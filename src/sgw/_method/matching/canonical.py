"""A space for sides with few links: the links, beside the directions of their own features that agree."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sgw._method.geometry.neighbors import squared_distances
from sgw._method.geometry.populations import population_weights
from sgw._method.geometry.space import Space
from sgw._method.matching.frame import shrunk, whitening
from sgw._runtime.caching import cached_property
from sgw._settings import Settings

N_STEPS, N_SCALINGS, N_FOLDS = 2, 50, 10


@dataclass(frozen=True)
class LinkedSpace:
    """One side: its own geometry, and the values of its links."""

    space: Space
    values: np.ndarray  # cells x links

    def denoised(self) -> Self:
        """Average each value with what the cell's own features predict for it."""
        points, values = self.space.points, self.values[self.space.sample].astype(float)
        centre, mean = points[self.space.sample].mean(axis=0), values.mean(axis=0)
        slopes = np.linalg.lstsq(points[self.space.sample] - centre, values - mean, rcond=1e-6)[0]
        predicted = points @ slopes.astype(np.float32) + (mean - centre @ slopes).astype(np.float32)
        return replace(self, values=(self.values + predicted) / 2)

    def moved(self, centre: np.ndarray, factors: np.ndarray) -> Self:
        """Centre and scale each link."""
        return replace(self, values=(self.values - centre.astype(np.float32)) * factors.astype(np.float32))

    @cached_property
    def positions(self) -> np.ndarray:
        """Landmarks x links."""
        return self.space.to_landmarks(self.values)

    @cached_property
    def weights(self) -> np.ndarray:
        """The landmarks' weights: half-way, in ratio, between their cells and equal populations."""
        squares = squared_distances(self.space.positions, self.space.positions)
        weights = np.sqrt(self.space.weights * population_weights(squares, self.space.settings))
        return weights / weights.sum()

    @cached_property
    def deviations(self) -> np.ndarray:
        """How much each link varies between populations."""
        return _deviations(self.positions, self.weights)


def standardised(sides: list[LinkedSpace]) -> list[LinkedSpace]:
    """Give each link one mean and spread on both sides. That is right only if they hold the same types."""
    common = np.sqrt(sides[0].deviations * sides[1].deviations)
    return [own.moved(own.weights @ own.positions, common / own.deviations) for own in sides]


def weighted(sides: list[LinkedSpace]) -> list[LinkedSpace]:
    """Scale both sides alike, to a spread of 1 at most. A link fades if it varies on one side only."""
    first, second = (own.deviations for own in sides)
    factors = np.sqrt(np.minimum(first, second) / np.maximum(first, second))
    factors /= max(np.linalg.norm(first * factors), np.linalg.norm(second * factors))
    return [own.moved(sides[0].weights @ sides[0].positions, factors) for own in sides]


def joint_points(sides: list[LinkedSpace], forbidden: np.ndarray, settings: Settings) -> list[np.ndarray]:
    """Match the landmarks loosely and find what else the matches have in common, by turns."""
    positions = [own.positions for own in sides]
    for _ in range(N_STEPS):
        plan = _loose_plan(sides, positions, settings, forbidden)
        masses = plan.sum(axis=1), plan.sum(axis=0)
        centres = [mass @ own.positions for own, mass in zip(sides, masses, strict=True)]
        # The own features count as much as the links do within the part that is matched.
        size = min(
            np.linalg.norm(_deviations(own.positions, mass)) for own, mass in zip(sides, masses, strict=True)
        )
        maps = [(origin, size * axes) for origin, axes in _canonical_maps(sides, plan, settings)]
        positions = [
            np.hstack([own.positions - centre, (own.space.positions - origin) @ axes])
            for own, centre, (origin, axes) in zip(sides, centres, maps, strict=True)
        ]
    return [
        np.hstack([own.values - centre, (own.space.points - origin) @ axes], dtype=np.float32)
        for own, centre, (origin, axes) in zip(sides, centres, maps, strict=True)
    ]


def agreement(sides: list[LinkedSpace], settings: Settings) -> float:
    """Return how links correlate across matches that were made without them: 0 if they are arbitrary."""
    importance = sides[0].deviations * sides[1].deviations
    folds, correlations = np.argsort(np.argsort(-importance)) % N_FOLDS, np.zeros(len(importance))
    for fold in np.unique(folds):
        tested = folds == fold
        plan = _loose_plan(sides, [own.positions[:, ~tested] for own in sides], settings)
        first, second = (
            (own.positions[:, tested] - mass @ own.positions[:, tested])
            / _deviations(own.positions[:, tested], mass)
            for own, mass in zip(sides, (plan.sum(axis=1), plan.sum(axis=0)), strict=True)
        )
        correlations[tested] = (first * (plan @ second)).sum(axis=0)
    return float(np.average(correlations, weights=importance))


def _loose_plan(
    sides: list[LinkedSpace],
    positions: list[np.ndarray],
    settings: Settings,
    forbidden: np.ndarray | float = 0,
) -> np.ndarray:
    """Take unbalanced Sinkhorn steps. Their pull towards even use keeps a bias from crowding the matches."""
    (a, b), squares = (own.weights for own in sides), squared_distances(*positions)
    costs = squares / (a @ squares @ b + 1e-300) + forbidden
    kernel = np.exp(-np.minimum((costs - costs.min()) / settings.link_blur, 200)) * np.outer(a, b)
    power, v = settings.population_width / (settings.population_width + settings.link_blur), np.ones(len(b))
    for _ in range(N_SCALINGS):
        u = (a / (kernel @ v)) ** power
        v = (b / (u @ kernel)) ** power
    plan = u[:, None] * kernel * v
    return plan / plan.sum()


def _canonical_maps(
    sides: list[LinkedSpace], plan: np.ndarray, settings: Settings
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each side's origin and canonical axes, weighted by squared correlation, at unit spread."""
    masses, origins, spheres = (plan.sum(axis=1), plan.sum(axis=0)), [], []
    for space, mass in zip((own.space for own in sides), masses, strict=True):
        members, points = space.members[space.sample], space.points[space.sample].astype(float)
        shares = (mass / np.bincount(members))[members]
        origins.append(shares @ points)
        spheres.append(
            whitening(shrunk(((points - origins[-1]).T * shares) @ (points - origins[-1]), settings))
        )
    first, second = (
        (own.space.positions - origin) @ sphere
        for own, origin, sphere in zip(sides, origins, spheres, strict=True)
    )
    left, correlations, right = np.linalg.svd(first.T @ plan @ second, full_matrices=False)
    maps = []
    for own, mass, origin, axes in zip(
        sides, masses, origins, (spheres[0] @ left, spheres[1] @ right.T), strict=True
    ):
        axes = axes * (correlations / (correlations[0] + 1e-300)) ** 2
        axes /= np.linalg.norm(_deviations(own.space.positions @ axes, mass))
        maps.append((origin.astype(np.float32), axes.astype(np.float32)))
    return maps


def _deviations(positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.sqrt(weights @ (positions - weights @ positions) ** 2) + 1e-9
