"""Measure how far each landmark's population lies from the other side. `verdict` turns that into a novelty.

    gap             = sqrt(d² to the nearest few cells * d² to the nearest population centre), across sides
    log ratio       = log(gap / d² to a random partner), averaged over the population
    excess          = log ratio - (its median + its mean among the anchored populations) / 2
    cosine distance = 1 - cos(landmark - middle, nearest partner - middle), averaged over the population
    best pair       = the least cosine distance on either side, less what noise gives; 0 if overlap is known

d² is the squared Mahalanobis distance of `Anchoring.tight_metric`; the cosines are Euclidean. `middle` lies
between the two sides' centres. Throughout, `side` is 0 or 1, and `squares` are squared distances.
"""

from dataclasses import dataclass

import numpy as np

from sgw._method.geometry.leaves import k_smallest
from sgw._method.geometry.neighbors import squared_distances
from sgw._method.geometry.populations import exp_kernel, population_weights, total_variance, weighted_median
from sgw._method.geometry.space import Space
from sgw._method.geometry.views import unit_rows
from sgw._method.matching.metric import Anchoring, LearnedMetric
from sgw._method.matching.samples import SampleEffects, sample_effects
from sgw._runtime.caching import cached_property
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings


@dataclass(frozen=True)
class AnchoredSides:
    """Both sides' landmarks, and the anchors that brought them into one space.

    A landmark's population is a soft neighbourhood: by the walk of `Space.diffuse` where values are averaged,
    and by a kernel on distances in `weights` and `separation`.
    """

    spaces: tuple[Space, Space]
    anchoring: Anchoring
    permitted: np.ndarray  # first's x second's landmarks; False where known labels rule the pair out
    noise: np.ndarray  # the covariance of a cell about its neighbours' mean
    settings: Settings
    is_overlap_known: bool  # whether the user says that the sides have something in common

    @cached_property
    def sample_effects(self) -> list[SampleEffects]:
        """For each side's landmarks, the effects of the samples (such as donors) within that side."""
        first, second = self.spaces
        metric = self.anchoring.tight_metric
        squares = metric.squares(first.positions, second.positions)
        sides = (first, first.positions, squares), (second, metric.moved(second.positions), squares.T)
        return thread_map(lambda arguments: sample_effects(*arguments, self.noise, self.settings), sides)

    def positions(self, metric: LearnedMetric) -> list[np.ndarray]:
        """Return each side's landmarks x axes, with the metric's correction and without sample effects."""
        first, second = (space.positions for space in self.spaces)
        return [first + self.sample_effects[0].moves, metric.moved(second) + self.sample_effects[1].moves]

    @cached_property
    def uncorrected(self) -> list[np.ndarray]:
        """Each side's `positions` with the batch effect between the sides left in."""
        return self.positions(LearnedMetric.neutral(len(self.noise)))

    @cached_property
    def weights(self) -> list[np.ndarray]:
        """For each side's landmarks, weights by which each population counts alike, whatever its size."""
        return [population_weights(squared_distances(rows, rows), self.settings) for rows in self.uncorrected]

    def anchored_weights(self, side: int) -> np.ndarray:
        """Return `weights` times the share of each landmark's population that has an anchor."""
        has_anchor = np.asarray(self.anchoring.anchors.any(axis=1 - side), float)
        return self.weights[side] * self.spaces[side].diffuse(has_anchor)

    @cached_property
    def _variances(self) -> np.ndarray:
        """Each side's total variance, with its populations weighted alike."""
        return np.array(list(map(total_variance, self.uncorrected, self.weights)))

    @property
    def _noise_share(self) -> float:
        """The share of a cell's noise that is left in a landmark: all of it, if a side is a few cells."""
        return 1 / min(space.neighbors.shape[1] for space in self.spaces)

    @property
    def is_one_population_a_side(self) -> bool:
        """Whether landmarks lie no further apart than noise, and the graph has no gap between them."""
        # Diffusion shrinks a connected side towards its centre, but keeps the variance across a gap.
        diffused = [space.diffuse(rows) for space, rows in zip(self.spaces, self.uncorrected, strict=True)]
        diffused_variance = max(map(total_variance, diffused, self.weights))
        return 2 * diffused_variance <= self._variances.max() < np.trace(self.noise)

    def separation(self, positions: np.ndarray) -> np.ndarray:
        """Return positions x positions: 0 if the two are in one population, and 1 if clearly in two."""
        width = max(2 * self.settings.population_width * self._variances.max(), np.trace(self.noise))
        return 1 - exp_kernel((squared_distances(positions, positions) / width) ** 2)

    def among_permitted(self, side: int, squares: np.ndarray) -> np.ndarray:
        """Give forbidden pairs the largest squared distance. The rows of `squares` belong to `side`."""
        return np.where(self.permitted.T if side else self.permitted, squares, squares.max())

    def measures(self, side: int) -> np.ndarray:
        """Return landmarks x (max(excess, 0), cosine distance², best pair²), as the module defines them.

        A negative excess is no evidence of a counterpart, as the metric was fitted to the anchors. Squaring
        keeps the modest cosine distance of a changed cell state from counting.
        """
        cosine_distance = self._cosine_distances[side]
        least_cosine_distance = min(map(min, self._cosine_distances))
        best_pair = 0 if self.is_overlap_known else max(least_cosine_distance - 2 * self._noise_share, 0)
        excess = np.maximum(self._excess(side), 0)
        return np.column_stack([excess, cosine_distance**2, np.full(len(cosine_distance), best_pair**2)])

    def _excess(self, side: int) -> np.ndarray:
        """Return the log of how much further from the other side a population lies than is usual here."""
        log_ratios = self._log_ratios(side)
        # Average two estimates of the usual value: the median fails if most populations have no
        # counterpart, and the mean among the anchored fails if some anchors are false.
        median = weighted_median(log_ratios, self.weights[side])
        anchored_mean = np.average(log_ratios, weights=self.anchored_weights(side))
        return log_ratios - (median + anchored_mean) / 2

    def _log_ratios(self, side: int) -> np.ndarray:
        """Return each landmark's log(gap / d² to a random partner), averaged over its population."""
        space, other_space = self.spaces[side], self.spaces[1 - side]
        metric = self.anchoring.tight_metric
        positions = self.positions(metric)
        whitened = positions[side] @ metric.whitening
        other_whitened = positions[1 - side] @ metric.whitening
        noise_variance = np.trace(metric.whitening.T @ self.noise @ metric.whitening)
        squares = squared_distances(whitened, other_whitened)

        # If the other side is one sorted type, a random partner may be near. This side's spread is the bound.
        least_to_random = max(total_variance(whitened, self.weights[side]), 2 * noise_variance)
        to_random = np.maximum(squares @ self.weights[1 - side], least_to_random)

        # Two distances that ignore a few stray cells: to a quota of cells, and to a population's centre.
        to_quota = self._to_quota(side, self.among_permitted(side, squares))
        between_centres = squared_distances(space.diffuse(whitened), other_space.diffuse(other_whitened))
        to_centre = self.among_permitted(side, between_centres).min(axis=1)

        # Subtract the sampling variance of two population means, which is large for small populations.
        # Add the noise left in a landmark, as smaller distances cannot be told apart.
        sampling_variance = 2 * noise_variance / (space.population_shares * len(space.points))
        landmark_noise = noise_variance * self._noise_share
        quota_gap = np.maximum(to_quota - sampling_variance, 0) + landmark_noise
        centre_gap = np.maximum(to_centre - sampling_variance, 0) + landmark_noise
        return space.diffuse(np.log(np.sqrt(quota_gap * centre_gap) / to_random))

    def _to_quota(self, side: int, squares: np.ndarray) -> np.ndarray:
        """Return each landmark's squared radius that holds a quota of the other side's cells.

        The quota is `counterpart_share` of its population's share, and at most `smallest_population` cells.
        """
        other_space, settings = self.spaces[1 - side], self.settings
        quotas = np.minimum(
            settings.counterpart_share * self.spaces[side].population_shares,
            settings.smallest_population / len(other_space.points),
        )
        # A landmark stands for a cell or more, so the quota is met within this many.
        n_nearest = min(settings.smallest_population + 1, squares.shape[1])
        neighbors, distances = k_smallest(squares.astype(np.float32), n_nearest)
        cumulative_shares = np.cumsum(other_space.weights[neighbors], axis=1)
        n_short_of_quota = (cumulative_shares < quotas[:, None]).sum(axis=1)
        return distances[np.arange(len(squares)), n_short_of_quota].astype(float) ** 2

    @cached_property
    def _cosine_distances(self) -> list[np.ndarray]:
        return thread_map(self._lesser_cosine_distance, (0, 1))

    def _lesser_cosine_distance(self, side: int) -> np.ndarray:
        """Return each landmark's cosine distance to its partner: 0 if they are alike, 1 if unrelated.

        It is the lesser of two: without batch correction, and after `shifts_by_others`. A population's own
        anchors are left out of that shift, or two types with no counterpart would pull each other together.
        """
        unshifted = self._cosine_to_partners(side, self.uncorrected[side])
        if self._variances.max() < np.trace(self.noise) and not self.is_overlap_known:
            return unshifted  # each side varies less than noise, so no other population gives a shift
        shifted = self._cosine_to_partners(side, self.uncorrected[side] + self.shifts_by_others[side])
        return np.minimum(unshifted, shifted)

    @cached_property
    def shifts_by_others(self) -> list[np.ndarray]:
        """For each side's landmarks, the batch shift: the mean vector of the other populations' anchors."""
        shifts = []
        for side, anchor_weights in enumerate((self.anchoring.weights, self.anchoring.weights.T)):
            positions, other_positions = self.uncorrected[side], self.uncorrected[1 - side]
            total_weights = anchor_weights.sum(axis=1, keepdims=True)
            summed_vectors = anchor_weights @ other_positions - total_weights * positions
            separation = self.separation(positions)
            weight_of_others = np.maximum(separation @ total_weights, self.settings.min_anchor_weight)
            shifts.append(separation @ summed_vectors / weight_of_others)
        return shifts

    def _cosine_to_partners(self, side: int, positions: np.ndarray) -> np.ndarray:
        """Return the cosine distance of each position to its nearest partner, about the sides' middle."""
        other_positions = self.uncorrected[1 - side]
        centres = self.weights[side] @ positions, self.weights[1 - side] @ other_positions
        middle = np.average(centres, axis=0, weights=self._variances[[side, 1 - side]] + 1e-12)
        squares = self.among_permitted(side, squared_distances(positions, other_positions))
        partners = other_positions[squares.argmin(axis=1)]

        # Near the middle, directions are mostly noise. A constant extra coordinate makes them agree there.
        noise_variance = np.trace(self.noise)
        height = np.sqrt(max(noise_variance * self._noise_share, noise_variance - self._variances.max()))
        extra_column = np.full(len(positions), height)
        directions = unit_rows(np.column_stack([positions - middle, extra_column]))
        partner_directions = unit_rows(np.column_stack([partners - middle, extra_column]))
        return self.spaces[side].diffuse(1 - (directions * partner_directions).sum(axis=1))
