"""Measure how far each landmark's population lies from the other side. `verdict` turns that into a novelty.

    gap             = sqrt(d² to the nearest few cells * d² to the nearest population centre), across sides
    log ratio       = log(gap / d² to a random partner), averaged over the population
    excess          = log ratio - (its median + its mean among the anchored populations) / 2
    cosine distance = 1 - cos(landmark - middle, nearest partner - middle), averaged over the population
    floor           = the least cosine distance on either side, less what noise gives; 0 if overlap is known

d² is the squared Mahalanobis distance of `Anchoring.close`; the cosines are Euclidean. `middle` lies between
the two sides' centres. Throughout, `side` is 0 or 1, and `squares` are squared distances.
"""

from dataclasses import dataclass

import numpy as np

from sgw._method.geometry.leaves import least
from sgw._method.geometry.neighbors import squared_distances
from sgw._method.geometry.populations import nearness, population_weights, spread, weighted_median
from sgw._method.geometry.space import Space
from sgw._method.geometry.views import unit_rows
from sgw._method.matching.metric import Anchoring, LearnedMetric
from sgw._method.matching.samples import SampleEffects, sample_effects
from sgw._runtime.caching import cached_property
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings


@dataclass(frozen=True)
class Comparison:
    """Both sides' landmarks, and the anchors that brought them into one space."""

    spaces: tuple[Space, Space]
    anchoring: Anchoring
    permitted: np.ndarray  # first's x second's landmarks; False where known labels rule the pair out
    noise: np.ndarray  # the covariance of a cell about its neighbours' mean
    settings: Settings
    is_overlap_known: bool  # whether the user says that the sides have something in common

    @cached_property
    def sample_effects(self) -> list[SampleEffects]:
        """For each side's landmarks, the effects of the samples within that side."""
        (first, second), close = self.spaces, self.anchoring.close
        squares = close.squares(first.positions, second.positions)
        sides = (first, first.positions, squares), (second, close.moved(second.positions), squares.T)
        return thread_map(lambda arguments: sample_effects(*arguments, self.noise, self.settings), sides)

    def positions(self, metric: LearnedMetric) -> list[np.ndarray]:
        """Return the landmarks under a metric, without the effects of a side's own samples."""
        first, second = (space.positions for space in self.spaces)
        return [first + self.sample_effects[0].moves, metric.moved(second) + self.sample_effects[1].moves]

    @cached_property
    def weights(self) -> list[np.ndarray]:
        """For each side's landmarks, weights by which each population counts about the same."""
        return [
            population_weights(squared_distances(points, points), self.settings) for points in self.unmoved
        ]

    @property
    def is_one_population_a_side(self) -> bool:
        """Whether landmarks lie no further apart than noise, and the graph has no gap between them."""
        blurred = [space.diffuse(points) for space, points in zip(self.spaces, self.unmoved, strict=True)]
        return 2 * max(map(spread, blurred, self.weights)) <= self._spreads.max() < np.trace(self.noise)

    def measures(self, side: int) -> np.ndarray:
        """Return landmarks x (max(excess, 0), cosine distance², floor²), as the module defines them.

        A negative excess is no evidence of a counterpart, as the metric was fitted to the anchors. Squaring
        keeps the modest cosine distance of a changed cell state from counting.
        """
        cosine_distance = self._cosine_distances[side]
        floor = 0 if self.is_overlap_known else max(min(map(min, self._cosine_distances)) - 2 * self._blur, 0)
        return np.column_stack(
            [np.maximum(self._excess(side), 0), cosine_distance**2, np.full(len(cosine_distance), floor**2)]
        )

    def _excess(self, side: int) -> np.ndarray:
        """Return the log of how much further from the other side a population lies than is usual here."""
        (space, other), close = (self.spaces[side], self.spaces[1 - side]), self.anchoring.close
        ours, theirs = (self.positions(close)[index] @ close.whitening for index in (side, 1 - side))
        noise = np.trace(close.whitening.T @ self.noise @ close.whitening)
        squares = squared_distances(ours, theirs)
        # If the other side is one sorted type, a random partner may be near. This side's spread is the bound.
        least_to_random = max(spread(ours, self.weights[side]), 2 * noise)
        to_random = np.maximum(squares @ self.weights[1 - side], least_to_random)
        # Two distances that ignore a few stray cells: to a quota of cells, and to a population's centre.
        to_quota = self._to_quota(side, self.among_permitted(side, squares))
        between_centres = squared_distances(space.diffuse(ours), other.diffuse(theirs))
        to_centre = self.among_permitted(side, between_centres).min(axis=1)
        # Subtract the sampling variance of two population means, which is large for small populations.
        # Add the noise left in a landmark, as smaller distances cannot be told apart.
        sampling_variance = 2 * noise / (space.population_shares * len(space.points))
        quota_gap, centre_gap = (
            np.maximum(gap - sampling_variance, 0) + noise * self._blur for gap in (to_quota, to_centre)
        )
        log_ratios = space.diffuse(np.log(np.sqrt(quota_gap * centre_gap) / to_random))
        # Average two estimates of the usual value: the median fails if most populations have no
        # counterpart, and the mean among the anchored fails if some anchors are false.
        anchored_mean = np.average(log_ratios, weights=self.anchored_weights(side))
        return log_ratios - (weighted_median(log_ratios, self.weights[side]) + anchored_mean) / 2

    def anchored_weights(self, side: int) -> np.ndarray:
        """Weigh each landmark by how much of its population has an anchor."""
        has_anchor = np.asarray(self.anchoring.anchors.any(axis=1 - side), float)
        return self.weights[side] * self.spaces[side].diffuse(has_anchor)

    def _to_quota(self, side: int, squares: np.ndarray) -> np.ndarray:
        """Return each landmark's squared radius that holds a quota of the other side's cells.

        The quota is `counterpart_share` of its population's share, and at most `smallest_population` cells.
        """
        other, settings = self.spaces[1 - side], self.settings
        quotas = np.minimum(
            settings.counterpart_share * self.spaces[side].population_shares,
            settings.smallest_population / len(other.points),
        )
        # A landmark stands for a cell or more, so the quota is met within this many.
        order, distances = least(
            squares.astype(np.float32), min(settings.smallest_population + 1, squares.shape[1])
        )
        n_short_of_quota = (np.cumsum(other.weights[order], axis=1) < quotas[:, None]).sum(axis=1)
        return distances[np.arange(len(squares)), n_short_of_quota].astype(float) ** 2

    @cached_property
    def _cosine_distances(self) -> list[np.ndarray]:
        return thread_map(self._least_cosine_distance, (0, 1))

    def _least_cosine_distance(self, side: int) -> np.ndarray:
        """Return each landmark's cosine distance to its partner: 0 if they are alike, 1 if unrelated.

        It is the lesser of two: without batch correction, and after `shifts_by_others`. A population's own
        anchors are left out of that shift, or two types with no counterpart would pull each other together.
        """
        uncorrected = self._cosine_to_partners(side, self.unmoved[side])
        if self._spreads.max() < np.trace(self.noise) and not self.is_overlap_known:
            return uncorrected  # each side varies less than noise, so no other population gives a shift
        shifted = self._cosine_to_partners(side, self.unmoved[side] + self.shifts_by_others[side])
        return np.minimum(uncorrected, shifted)

    def apartness(self, positions: np.ndarray) -> np.ndarray:
        """Return, for each two positions, 0 if they are in one population and 1 if clearly in two."""
        width = max(2 * self.settings.population_width * self._spreads.max(), np.trace(self.noise))
        return 1 - nearness((squared_distances(positions, positions) / width) ** 2)

    @cached_property
    def shifts_by_others(self) -> list[np.ndarray]:
        """For each side's landmarks, the batch shift as estimated from the other populations' anchors."""
        shifts = []
        for side, anchors in enumerate((self.anchoring.weights, self.anchoring.weights.T)):
            totals, apart = anchors.sum(axis=1, keepdims=True), self.apartness(self.unmoved[side])
            displacements = anchors @ self.unmoved[1 - side] - totals * self.unmoved[side]
            shifts.append(
                apart @ displacements / np.maximum(apart @ totals, self.settings.least_anchor_weight)
            )
        return shifts

    def _cosine_to_partners(self, side: int, ours: np.ndarray) -> np.ndarray:
        """Return the cosine distance of each of `ours` to its nearest partner, about the sides' middle."""
        theirs, noise = self.unmoved[1 - side], np.trace(self.noise)
        centres = self.weights[side] @ ours, self.weights[1 - side] @ theirs
        middle = np.average(centres, axis=0, weights=self._spreads[[side, 1 - side]] + 1e-12)
        partners = theirs[self.among_permitted(side, squared_distances(ours, theirs)).argmin(axis=1)]
        # Near the middle, directions are mostly noise. A constant extra coordinate makes them agree there.
        height = np.sqrt(max(noise * self._blur, noise - self._spreads.max()))
        first, second = (
            np.column_stack([ends - middle, np.full(len(ours), height)]) for ends in (ours, partners)
        )
        return self.spaces[side].diffuse(1 - (unit_rows(first) * unit_rows(second)).sum(axis=1))

    def among_permitted(self, side: int, squares: np.ndarray) -> np.ndarray:
        """Give forbidden pairs the largest squared distance. The rows of `squares` belong to `side`."""
        return np.where(self.permitted.T if side else self.permitted, squares, squares.max())

    @property
    def _blur(self) -> float:
        """The share of a cell's noise that is left in a landmark: all of it, if a side is a few cells."""
        return 1 / min(space.neighbors.shape[1] for space in self.spaces)

    @cached_property
    def unmoved(self) -> list[np.ndarray]:
        """Each side's landmarks with the batch effect left in."""
        return self.positions(LearnedMetric.neutral(len(self.noise)))

    @cached_property
    def _spreads(self) -> np.ndarray:
        """Each side's total variance, with its populations weighted alike."""
        return np.array(list(map(spread, self.unmoved, self.weights)))
