"""Evidence from features, or an embedding, that the two sides share apart from a batch effect.

Each landmark that may have a counterpart is paired with its nearest under the learned metric (see `metric`):

    cost  = squared distance / its median among the mutual nearest neighbours; 0 for known pairs
    start = min(the two landmarks' weights, each divided by its number of pairs) / (1 + cost²)

The solver gets the cost in units of its blur: times `EPSILON` and the total of `start`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from sgw._method.geometry.neighbors import squared_distances
from sgw._method.geometry.populations import weighted_median
from sgw._method.geometry.space import Space
from sgw._method.matching.evidence import Overlap, Placement, Proposal
from sgw._method.matching.metric import LearnedMetric, learn_metric, nearest_pairs, noise_scatter
from sgw._method.matching.mixing import are_mixed
from sgw._method.matching.novelty import AnchoredSides
from sgw._method.matching.priors import LandmarkPriors, forbidden, known_anchors, known_to_have_counterpart
from sgw._method.matching.problem import EPSILON, MIN_RHO, LandmarkProblem
from sgw._method.matching.verdict import NoveltyScores, verdicts
from sgw._runtime.caching import cached_property
from sgw._runtime.kernels import generators, thread_map
from sgw._settings import Settings


@dataclass(frozen=True)
class FeatureEvidence:
    """The landmarks under a learned metric, and how likely each is to have no counterpart."""

    anchored: AnchoredSides
    known_pairs: np.ndarray  # marks the pairs of landmarks that the user ties together
    verdicts: list[NoveltyScores]
    overlap: Overlap
    decoder: np.ndarray | None  # axes x features, if the axes were made from features
    chance: float = 0.0  # from 0 to 1; from a half on, the features agree no better than by chance
    has_unfitted_space: ClassVar[bool] = True  # made without a fit of one side to the other

    @classmethod
    def of(
        cls,
        spaces: tuple[Space, Space],
        hints: tuple[LandmarkPriors, LandmarkPriors],
        overlap: Overlap,
        decoder: np.ndarray | None,
        rng: np.random.Generator,
    ) -> Self:
        """Learn a first metric and judge the landmarks' novelty in it, over several draws of landmarks."""
        settings = spaces[0].settings
        noise = noise_scatter(spaces, settings)
        permitted = ~forbidden(*hints, settings)
        known_pairs = known_anchors(spaces, hints) & permitted

        def compare(draw_rng: np.random.Generator | None) -> AnchoredSides:
            if draw_rng is None:
                return _compare(spaces, noise, permitted, known_pairs, overlap, settings)
            redrawn = spaces[0].redrawn(draw_rng), spaces[1].redrawn(draw_rng)
            all_pairs = np.ones([len(space.landmarks) for space in redrawn], bool)
            return _compare(redrawn, noise, all_pairs, ~all_pairs, overlap, settings)

        if not permitted.any():  # all are new
            draws = [compare(None)]
            side_verdicts = [NoveltyScores(*np.ones((2, len(space.landmarks)))) for space in spaces]
        else:
            # Known pairs and labels are tied to these landmarks, and stabilise the verdict without redraws.
            has_hints = known_pairs.any() or not permitted.all()
            may_redraw = not has_hints and all(space.layout.may_be_redrawn for space in spaces)
            n_redraws = settings.n_draws - 1 if may_redraw else 0
            draws = thread_map(compare, [None, *generators(rng, n_redraws)])
            side_verdicts = verdicts(draws, decoder)
            for side, has_counterpart in enumerate(known_to_have_counterpart(hints)):
                is_ruled_out = permitted.sum(axis=1 - side) == 0
                if cls.has_unfitted_space:
                    is_doubted = (
                        side_verdicts[side].p_no_counterpart >= settings.uncertain_from
                    ) & ~is_ruled_out
                    has_counterpart = has_counterpart | are_mixed(spaces[side], spaces[1 - side], is_doubted)
                side_verdicts[side] = side_verdicts[side].overruled(has_counterpart, is_ruled_out)
        return cls(
            anchored=draws[0],
            known_pairs=known_pairs,
            verdicts=side_verdicts,
            overlap=overlap,
            decoder=decoder,
        )

    @property
    def novelties(self) -> list[np.ndarray]:
        """For each side's landmarks, the probability that their population has no counterpart."""
        return [verdict.novelty for verdict in self.verdicts]

    @property
    def spaces(self) -> tuple[Space, Space]:
        """The two sides."""
        return self.anchored.spaces

    @property
    def metric(self) -> LearnedMetric:
        """The metric in which cells meet."""
        return self.anchored.anchoring.metric

    def propose(self) -> Proposal:
        """Offer each landmark that may have a counterpart its nearest, at the cost of their distance."""
        distances = [np.sqrt(squared_distances(points, points)) for points in self._positions]
        sides = zip(self.anchored.weights, distances, strict=True)
        unit = max(weights @ D @ weights for weights, D in sides) or 1
        D1, D2 = (D * ~np.eye(len(D), dtype=bool) / unit for D in distances)

        pairs = self.plausible_pairs(k=1) | self._surest_pairs
        finite_core = self._surest_pairs & np.isfinite(self._squares)
        usual_square = np.median(self._squares[finite_core]) + 1e-12 if finite_core.any() else 1
        cost = np.where(pairs & ~self.known_pairs, self._squares, 0) / usual_square
        shares = _weights_per_pair([space.weights for space in self.spaces], pairs)
        start = pairs * np.minimum.outer(*shares) / (1 + cost**2)
        problem = LandmarkProblem(D1, D2, start, EPSILON * start.sum() * cost)
        return Proposal(
            problem=problem,
            rho=self.rho_for(problem, self._surest_pairs),
            scale=self.metric.stretch,
            novelties=self.novelties,
            ceilings=[verdict.ceiling for verdict in self.verdicts],
        )

    def rho_for(self, problem: LandmarkProblem, required_pairs: np.ndarray) -> float:
        """Return a bound that leaves room for the typical population's pairs, and for all required ones."""
        pairs = problem.start > 0
        if self.overlap.is_full or not pairs.any():
            return np.inf if self.overlap.is_full else MIN_RHO
        worst = problem.worst_distortions(pairs, against=self._surest_pairs)
        pair_weights = np.add.outer(*_weights_per_pair(self.anchored.weights, pairs))[pairs]
        typical = weighted_median(worst, pair_weights)
        required_rho = worst[required_pairs[pairs]].max(initial=0)
        return max(self.anchored.settings.rho_multiple * typical, required_rho, MIN_RHO)

    def refined(self, matched: list[np.ndarray]) -> Self | None:
        """Learn the metric again without the unmatched landmarks, if any of them was an anchor.

        The novelties stand: judged under a metric fitted to them, the first verdicts would only be confirmed.
        """
        old = self.anchored
        permitted = old.permitted & np.outer(*matched) | self.known_pairs
        if not (permitted.any() and (old.anchoring.anchors & ~permitted).any()):
            return None
        new = _compare(old.spaces, old.noise, permitted, self.known_pairs, self.overlap, old.settings)
        return replace(self, anchored=replace(new, permitted=old.permitted))

    def place(self, plan: np.ndarray) -> Placement:
        """Let the cells meet under the metric. For the embedding, each population moves on to its partners.

        That last move is kept out of the matching, where it would pull a mixed population to one type.
        """
        first, second = self.spaces
        mass = plan.sum(axis=0)
        is_coupled = mass > 0
        targets = (plan / np.where(is_coupled, mass, 1)).T @ first.positions  # the barycentric projection
        moves = second.diffuse(is_coupled[:, None] * (targets - self._positions[1]))
        moves /= np.maximum(second.diffuse(1.0 * is_coupled), 0.5)[:, None]  # fading where few are coupled
        corrected = self.metric.moved(second.points)
        whitening = self.metric.whitening.astype(np.float32)
        if (sample_moves := self.anchored.sample_effects[1].moves).any():
            corrected += second.to_cells(sample_moves)
        joint = thread_map(lambda points: points @ whitening, [first.points, corrected])
        corrected += second.to_cells(moves)
        return Placement(
            joint,
            follows_density=False,
            chance=self.chance,
            metric=self.metric,
            corrected_points=corrected,
            decoder=self.decoder,
            is_unverified=self.anchored.is_one_population_a_side and not self.anchored.is_overlap_known,
        )

    def plausible_pairs(self, k: int) -> np.ndarray:
        """Mark each landmark's `k` nearest, among those of both sides that may have a counterpart."""
        return np.logical_or(*nearest_pairs(self._squares, k))

    @cached_property
    def _positions(self) -> list[np.ndarray]:
        return self.anchored.positions(self.metric)

    @cached_property
    def _squares(self) -> np.ndarray:
        """The learned squared distances; infinite for a forbidden pair or a landmark without counterpart."""
        offered = self.anchored.permitted & np.outer(*map(self.overlap.admits, self.novelties))
        squares = squared_distances(*(points @ self.metric.whitening for points in self._positions))
        return np.where(offered, squares, np.inf)

    @cached_property
    def _surest_pairs(self) -> np.ndarray:
        """The known pairs, and mutual nearest neighbours with k = 2. They set rho and the cost's scale."""
        return np.logical_and(*nearest_pairs(self._squares, 2)) | self.known_pairs


def _compare(
    spaces: tuple[Space, Space],
    noise: np.ndarray,
    permitted: np.ndarray,
    known_pairs: np.ndarray,
    overlap: Overlap,
    settings: Settings,
) -> AnchoredSides:
    """Anchor two sides' landmarks, and learn the metrics between them."""
    positions = [space.positions for space in spaces]
    is_known = overlap.is_full or bool(known_pairs.any())
    anchoring = learn_metric(positions, noise, permitted, known_pairs, settings, is_overlap_known=is_known)
    return AnchoredSides(
        spaces, anchoring, permitted=permitted, noise=noise, settings=settings, is_overlap_known=is_known
    )


def _weights_per_pair(weights: list[np.ndarray], pairs: np.ndarray) -> list[np.ndarray]:
    """Divide each landmark's weight by its number of pairs."""
    return [mass / np.maximum(pairs.sum(axis=axis), 1) for mass, axis in zip(weights, (1, 0), strict=True)]
