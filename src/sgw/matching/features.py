"""Evidence from features, or an embedding, that the two sides share apart from a batch effect."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sgw._settings import Settings
from sgw.geometry.neighbors import squared_distances
from sgw.geometry.space import Space
from sgw.matching.evidence import Placement, Proposal, graded
from sgw.matching.frame import Frame, learn_frame, nearest_pairs, noise_scatter
from sgw.matching.priors import Hints, forbidden, known_anchors, vouched
from sgw.matching.problem import EPSILON, LEAST_RHO, LandmarkProblem
from sgw.matching.samples import sample_offsets
from sgw.matching.strangers import Comparison, weighted_median


@dataclass(frozen=True)
class FeatureEvidence:
    """A learned frame, and the pairs of landmarks that it was learned from."""

    spaces: tuple[Space, Space]
    hints: tuple[Hints, Hints]
    settings: Settings
    full_overlap: bool
    frame: Frame
    anchors: np.ndarray
    chance: float = 0.0  # from 0 to 1; from a half on, the features bear each other out too little

    @classmethod
    def of(
        cls, spaces: tuple[Space, Space], hints: tuple[Hints, Hints], settings: Settings, full_overlap: bool
    ) -> Self:
        """Learn a first frame from all landmarks."""
        everything = [np.ones(len(space.landmarks), bool) for space in spaces]
        frame = Frame.neutral(spaces[0].points.shape[1])
        return cls(spaces, hints, settings, full_overlap, frame, np.outer(*everything))._learned(everything)

    def propose(self) -> Proposal:
        """Offer each landmark that may have a counterpart its nearest, at the cost of their distance."""
        distances = [np.sqrt(squared_distances(own, own)) for own in self._positions]
        unit = max(own @ D @ own for own, D in zip(self._comparison.weights, distances, strict=True)) or 1
        D1, D2 = (D * ~np.eye(len(D), dtype=bool) / unit for D in distances)
        pairs, measured = self.plausible_pairs(1) | self._core, self._core & np.isfinite(self._squares)
        usual = np.median(self._squares[measured]) + 1e-12 if measured.any() else 1
        cost = np.where(pairs & ~self._known, self._squares, 0) / usual
        shares = _shared_out([space.weights for space in self.spaces], pairs)
        start = pairs * np.minimum.outer(*shares) / (1 + cost**2)
        problem = LandmarkProblem(D1, D2, start, EPSILON * start.sum() * cost)
        return Proposal(problem, self.rho_for(problem), self.frame.stretch, self.doubts)

    def rho_for(self, problem: LandmarkProblem) -> float:
        """Return a bound that leaves room for the typical population's pairs, and for all known ones."""
        pairs = problem.start > 0
        if self.full_overlap or not pairs.any():
            return np.inf if self.full_overlap else LEAST_RHO
        worst = problem.worst_distortions(pairs, against=self._core)
        typical = weighted_median(worst, np.add.outer(*_shared_out(self._comparison.weights, pairs))[pairs])
        return max(self.settings.rho_multiple * typical, worst[self._known[pairs]].max(initial=0), LEAST_RHO)

    def refined(self, matched: list[np.ndarray]) -> Self | None:
        """Learn the frame again without the unmatched landmarks, if any of them had a say in it."""
        if not (matched[0].any() and matched[1].any() and (self.anchors & ~np.outer(*matched)).any()):
            return None
        return self._learned(matched)

    def place(self, plan: np.ndarray) -> Placement:
        """Move the second side by the frame, then each population on to the partners that sGW gave it."""
        (first, second), carried = self.spaces, plan.sum(axis=0)
        coupled = carried > 0
        targets = (plan / np.where(coupled, carried, 1)).T @ self._framed[0]
        moves = second.diffuse(coupled[:, None] * (targets - self._positions[1]))
        moves /= np.maximum(second.diffuse(1.0 * coupled), 0.5)[:, None]  # fading where few are coupled
        corrected = self.frame.moved(second.points)
        corrected += second.to_cells(moves + self._offsets[1])
        whitening = self.frame.whitening.astype(np.float32)
        return Placement(
            [first.points @ whitening, corrected @ whitening],
            follows_density=False,
            chance=self.chance,
            frame=self.frame,
            corrected_points=corrected,
            is_unverified=self._comparison.is_one_population_a_side and not self._is_overlap_known,
        )

    @cached_property
    def doubts(self) -> list[np.ndarray]:
        """For each side's landmarks, from 0 to 1; from a half on it is thought to have no counterpart."""
        comparison = self._comparison
        if not (self._is_overlap_known or comparison.shares_a_population()):
            return [np.ones_like(own) for own in comparison.strangeness]
        return [
            graded(own / comparison.limit) * ~sure
            for own, sure in zip(comparison.strangeness, vouched(self.hints), strict=True)
        ]

    def plausible_pairs(self, count: int) -> np.ndarray:
        """Mark each landmark's nearest few, among those of both sides that may have a counterpart."""
        return np.logical_or(*nearest_pairs(self._squares, count))

    def _learned(self, among: list[np.ndarray]) -> Self:
        positions, permitted = [space.positions for space in self.spaces], self._permitted & np.outer(*among)
        frame, anchors = learn_frame(
            positions, self._noise, self.frame, permitted, self._known, self.settings
        )
        return replace(self, frame=frame, anchors=anchors)

    @property
    def _is_overlap_known(self) -> bool:
        return self.full_overlap or bool(self._known.any())

    @cached_property
    def _permitted(self) -> np.ndarray:
        return ~forbidden(*self.hints, self.settings)

    @cached_property
    def _known(self) -> np.ndarray:
        return known_anchors(self.spaces, self.hints) & self._permitted

    @cached_property
    def _noise(self) -> np.ndarray:
        return noise_scatter(self.spaces, self.settings)

    @cached_property
    def _framed(self) -> list[np.ndarray]:
        return [self.spaces[0].positions, self.frame.moved(self.spaces[1].positions)]

    @cached_property
    def _offsets(self) -> list[np.ndarray]:
        squares = self.frame.squares(*(space.positions for space in self.spaces))
        return [
            sample_offsets(space, own, oriented, self._noise, self.settings)
            for space, own, oriented in zip(self.spaces, self._framed, (squares, squares.T), strict=True)
        ]

    @cached_property
    def _positions(self) -> list[np.ndarray]:
        """The landmarks with the batch effect taken out: between the sides, and between a side's samples."""
        return [own + offsets for own, offsets in zip(self._framed, self._offsets, strict=True)]

    @cached_property
    def _comparison(self) -> Comparison:
        noise = 2 * float(np.trace(self._noise))
        return Comparison(self.spaces, self._positions, self.anchors, self._permitted, noise, self.settings)

    @cached_property
    def _squares(self) -> np.ndarray:
        """The learned squared distances; infinite for a forbidden pair or a landmark without counterpart."""
        offered = self._permitted & np.outer(*(self.full_overlap | (own < 0.5) for own in self.doubts))
        squares = squared_distances(*(own @ self.frame.whitening for own in self._positions))
        return np.where(offered, squares, np.inf)

    @cached_property
    def _core(self) -> np.ndarray:
        """The surest pairs: known, or each among the other's two nearest."""
        return np.logical_and(*nearest_pairs(self._squares, 2)) | self._known


def _shared_out(weights: list[np.ndarray], pairs: np.ndarray) -> list[np.ndarray]:
    """Divide each landmark's weight by its number of pairs."""
    return [own / np.maximum(pairs.sum(axis=axis), 1) for own, axis in zip(weights, (1, 0), strict=True)]
