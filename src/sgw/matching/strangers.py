"""Tell a counterpart from the nearest stranger, by how near any landmark drawn at random would be."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sgw._settings import Settings
from sgw.geometry.neighbors import squared_distances
from sgw.geometry.space import Space

LOG_OFFSET = 0.05  # keeps one exact match from speaking for a whole population


@dataclass(frozen=True)
class Comparison:
    """Both sides' landmarks in one space, and the pairs by which they were brought there."""

    spaces: tuple[Space, Space]
    positions: list[np.ndarray]
    anchors: np.ndarray
    permitted: np.ndarray
    noise: float  # the mean squared distance between two cells of one population
    settings: Settings

    @cached_property
    def weights(self) -> list[np.ndarray]:
        """For each side's landmarks, weights by which each population counts about the same."""
        return [population_weights(squared_distances(own, own), self.settings) for own in self.positions]

    @cached_property
    def spreads(self) -> list[float]:
        """For each side, the mean squared distance between its populations."""
        return list(map(_covariance, self.positions, self.positions, self.weights))

    @property
    def is_one_population_a_side(self) -> bool:
        """Whether landmarks lie no further apart than noise, and the graph has no gap between them."""
        blurred = [space.diffuse(own) for space, own in zip(self.spaces, self.positions, strict=True)]
        return 2 * max(map(_covariance, blurred, blurred, self.weights)) <= max(self.spreads) < self.noise

    @cached_property
    def strangeness(self) -> list[np.ndarray]:
        """For each landmark, near 0 for a counterpart, and towards 1 if any other partner is as good."""
        return [self._strangeness(side, self._held_out(side), self.positions[1 - side]) for side in (0, 1)]

    @cached_property
    def limit(self) -> float:
        """The strangeness from which a partner is a stranger: about half-way, in ratio, from typical to 1.

        So the better the true partners fit, the finer the types that are told apart.
        """
        typical = weighted_median(np.concatenate(self.strangeness), np.concatenate(self.weights))
        return min(self.settings.stranger_multiple * float(np.sqrt(typical + 1e-12)), self.settings.stranger)

    def shares_a_population(self) -> bool:
        """Tell whether the anchors are real, as a shift can bring any two strangers together.

        They are if one pair is close without the shift, or if the shift brings several populations together.
        """
        limit, unshifted = self.settings.stranger, [space.positions for space in self.spaces]
        rows, columns = (self.anchors & np.outer(*(own < limit for own in self.strangeness))).nonzero()
        if not len(rows):
            return False
        first, second = (self._strangeness(side, unshifted[side], unshifted[1 - side]) for side in (0, 1))
        if np.sqrt(first[rows] * second[columns]).min() < limit:
            return True
        first, second = self.positions[0][rows], self.positions[1][columns]
        weights = population_weights(squared_distances(first, first), self.settings)
        explained = _covariance(first, second, weights)
        return explained >= self.settings.least_explained * max(min(self.spreads), self.noise)

    def _held_out(self, side: int) -> np.ndarray:
        """Move each landmark by the shift that the anchors of the other populations ask for.

        Two strangers that anchor each other would otherwise pull themselves together.
        """
        pairs, own = self.anchors.nonzero(), self.positions[side]
        anchored, partners = own[pairs[side]], self.positions[1 - side][pairs[1 - side]]
        width = self.settings.population_width * max(self.spreads) + 1e-12
        say = 1 - (1 - self.settings.negligible_share) * np.exp(-squared_distances(own, anchored) / width)
        return own + say @ (partners - anchored) / np.maximum(say.sum(axis=1, keepdims=True), 1e-300)

    def _strangeness(self, side: int, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Divide the squared distance to the nearest partner by that to a random one."""
        squares = squared_distances(own, other)
        # If the other side is one sorted type, its landmarks are no null. Those of this side stand in,
        # at half the squared distance, which is about that to their centre.
        at_home = squared_distances(self.positions[side], self.positions[side]) @ self.weights[side] / 2
        null = np.maximum(np.maximum(squares @ self.weights[1 - side], at_home), self.noise)
        nearest = np.where(self.permitted.T if side else self.permitted, squares, np.inf).min(axis=1)
        # A geometric mean, so that the well-matched core of a population speaks for its fringe.
        logs = self.spaces[side].diffuse(np.log(np.minimum(nearest / null, 1) + LOG_OFFSET))
        return np.maximum(np.exp(logs) - LOG_OFFSET, 0)


def population_weights(
    squares: np.ndarray, settings: Settings, sizes: np.ndarray | float = 1.0
) -> np.ndarray:
    """Weigh landmarks, given their squared distances, so that each population counts about the same."""
    width = settings.population_width * np.quantile(squares, 0.9) + 1e-12
    weights = sizes / (np.exp(-squares / width) * sizes).sum(axis=1)
    return weights / weights.sum()


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the value with half of the weight on either side."""
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


def _covariance(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    """Return twice the covariance of paired rows: for one set, its mean squared distance."""
    return 2 * float(weights @ ((first - weights @ first) * (second - weights @ second)).sum(axis=1))
