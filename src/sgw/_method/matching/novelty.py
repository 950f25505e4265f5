"""How far each population lies from the other side, beside what is usual for the pair."""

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
    permitted: np.ndarray
    noise: np.ndarray  # the scatter of a cell about its neighbours
    settings: Settings
    is_overlap_known: bool  # whether the user says that the sides have something in common

    @cached_property
    def sample_effects(self) -> list[SampleEffects]:
        """For each side's landmarks, the effects of the samples within that side."""
        (first, second), close = self.spaces, self.anchoring.close
        squares = close.squares(first.positions, second.positions)
        sides = (first, first.positions, squares), (second, close.moved(second.positions), squares.T)
        return thread_map(lambda side: sample_effects(*side, self.noise, self.settings), sides)

    def positions(self, metric: LearnedMetric) -> list[np.ndarray]:
        """Return the landmarks under a metric, without the effects of a side's own samples."""
        first, second = (space.positions for space in self.spaces)
        return [first + self.sample_effects[0].moves, metric.moved(second) + self.sample_effects[1].moves]

    @cached_property
    def weights(self) -> list[np.ndarray]:
        """For each side's landmarks, weights by which each population counts about the same."""
        return [population_weights(squared_distances(own, own), self.settings) for own in self.unmoved]

    @property
    def is_one_population_a_side(self) -> bool:
        """Whether landmarks lie no further apart than noise, and the graph has no gap between them."""
        blurred = [space.diffuse(own) for space, own in zip(self.spaces, self.unmoved, strict=True)]
        return 2 * max(map(spread, blurred, self.weights)) <= self._spreads.max() < np.trace(self.noise)

    def measures(self, side: int) -> np.ndarray:
        """Return a row for each landmark: its excess, its cosine distance, and the pair's least beyond noise.

        A small excess is no proof, as the metric was fitted to the anchors. The squares keep the modest
        cosine distance of a changed state from counting.
        """
        cosine_distance = self._cosine_distances[side]
        floor = 0 if self.is_overlap_known else max(min(map(min, self._cosine_distances)) - 2 * self._blur, 0)
        return np.column_stack(
            [np.maximum(self._excess(side), 0), cosine_distance**2, np.full(len(cosine_distance), floor**2)]
        )

    def _excess(self, side: int) -> np.ndarray:
        """Return the log of how much further from the other side a population lies than is usual here."""
        (space, other), close = (self.spaces[side], self.spaces[1 - side]), self.anchoring.close
        own, theirs = (self.positions(close)[index] @ close.whitening for index in (side, 1 - side))
        noise = np.trace(close.whitening.T @ self.noise @ close.whitening)
        squares = squared_distances(own, theirs)
        # If the other side is one sorted type, it offers no random partner, and this side stands in.
        random = np.maximum(squares @ self.weights[1 - side], max(spread(own, self.weights[side]), 2 * noise))
        # A few stray cells are no counterpart. They can neither fill a quota nor move a centre.
        to_quota = self._to_quota(side, self.among_permitted(side, squares))
        between_centres = squared_distances(space.diffuse(own), other.diffuse(theirs))
        to_centre = self.among_permitted(side, between_centres).min(axis=1)
        # Sampling alone parts the means of small populations, and nearness beyond the blur says nothing.
        sampling = 2 * noise / (space.population_shares * len(space.points))
        gaps = [np.maximum(gap - sampling, 0) + noise * self._blur for gap in (to_quota, to_centre)]
        logs = space.diffuse(np.log(np.sqrt(gaps[0] * gaps[1]) / random))
        # The median fails if most populations have no counterpart, and the anchors if false ones crept in.
        of_anchored = np.average(logs, weights=self.anchored_weights(side))
        return logs - (weighted_median(logs, self.weights[side]) + of_anchored) / 2

    def anchored_weights(self, side: int) -> np.ndarray:
        """Weigh each landmark by how much of its population has an anchor."""
        has_anchor = np.asarray(self.anchoring.anchors.any(axis=1 - side), float)
        return self.weights[side] * self.spaces[side].diffuse(has_anchor)

    def _to_quota(self, side: int, squares: np.ndarray) -> np.ndarray:
        """Return the squared distance within which the other side has more than a negligible number."""
        other, settings = self.spaces[1 - side], self.settings
        quotas = np.minimum(
            settings.counterpart_share * self.spaces[side].population_shares,
            settings.smallest_population / len(other.points),
        )
        # A landmark stands for a cell or more, so the quota is met within this many.
        order, gaps = least(
            squares.astype(np.float32), min(settings.smallest_population + 1, squares.shape[1])
        )
        last = (np.cumsum(other.weights[order], axis=1) < quotas[:, None]).sum(axis=1)
        return gaps[np.arange(len(squares)), last].astype(float) ** 2

    @cached_property
    def _cosine_distances(self) -> list[np.ndarray]:
        return thread_map(self._cosine_distance, (0, 1))

    def _cosine_distance(self, side: int) -> np.ndarray:
        """Return 0 if a population and its partner stand out in the same way, and 1 if in unrelated ones.

        It is measured as they lie, and after the shift that the other populations' anchors ask for; the
        lesser counts. Two types with no counterpart would pull themselves together by their own anchors.
        """
        as_they_lie = self._cosine_distances(side, self.unmoved[side])
        if self._spreads.max() < np.trace(self.noise) and not self.is_overlap_known:
            return as_they_lie  # what varies less than noise holds no other population to ask
        shifted = self._cosine_distances(side, self.unmoved[side] + self.shifts_by_others[side])
        return np.minimum(as_they_lie, shifted)

    def apartness(self, positions: np.ndarray) -> np.ndarray:
        """Return, for each two positions, 0 if they are in one population and 1 if clearly in two."""
        width = max(2 * self.settings.population_width * self._spreads.max(), np.trace(self.noise))
        return 1 - nearness((squared_distances(positions, positions) / width) ** 2)

    @cached_property
    def shifts_by_others(self) -> list[np.ndarray]:
        """For each side's landmarks, the mean way from the other populations to their anchors."""
        shifts = []
        for side, anchors in enumerate((self.anchoring.weights, self.anchoring.weights.T)):
            totals, apart = anchors.sum(axis=1, keepdims=True), self.apartness(self.unmoved[side])
            ways = anchors @ self.unmoved[1 - side] - totals * self.unmoved[side]
            shifts.append(apart @ ways / np.maximum(apart @ totals, self.settings.least_anchor_weight))
        return shifts

    def _cosine_distances(self, side: int, own: np.ndarray) -> np.ndarray:
        """Compare each landmark with its nearest partner, as seen from the middle of the populations."""
        theirs, noise = self.unmoved[1 - side], np.trace(self.noise)
        centres = self.weights[side] @ own, self.weights[1 - side] @ theirs
        middle = np.average(centres, axis=0, weights=self._spreads[[side, 1 - side]] + 1e-12)
        partners = theirs[self.among_permitted(side, squared_distances(own, theirs)).argmin(axis=1)]
        # Seen from a little above the middle, what differs only by noise lies in one direction.
        height = np.sqrt(max(noise * self._blur, noise - self._spreads.max()))
        first, second = (
            np.column_stack([ends - middle, np.full(len(own), height)]) for ends in (own, partners)
        )
        return self.spaces[side].diffuse(1 - (unit_rows(first) * unit_rows(second)).sum(axis=1))

    def among_permitted(self, side: int, squares: np.ndarray) -> np.ndarray:
        """Put forbidden pairs as far apart as any."""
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
        return np.array(list(map(spread, self.unmoved, self.weights)))
