"""Match landmarks by their profiles over the links, and test the result on links that were held out.

A landmark's *profile* is what the loadings predict for it: `design @ coefficients`, where its row of the
design is 1 followed by its position. Each link is in its own standard deviations on each side. Landmarks
are paired if their profiles are mutually best correlated.

The profiles are first compared as they are, from zero, which does not depend on what else a side holds.
They are then centred on the part that was matched and compared again, by turns. Centring each side on all
of its cells would hide the populations that the other lacks.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sgw._method.embedding.loadings import Loadings
from sgw._method.geometry.neighbors import squared_distances
from sgw._method.geometry.populations import exp_kernel, population_weights, weighted_median
from sgw._method.geometry.space import Space
from sgw._method.matching.evidence import graded
from sgw._settings import Settings

N_CENTRINGS = 3  # rounds of matching the profiles and centring them on the matches
N_LEADING_LINKS = 100  # the most variable of each side, for `Agreement.leading_correlation`
MAX_FOLDS = 10  # a few links can spare only one or two at a time
MIN_FOLDS = 2  # many links match as well with half of them
TINY = 1e-30


@dataclass(frozen=True)
class LinkProfiles:
    """One side's landmarks, and the coefficients that predict their links."""

    design: np.ndarray  # landmarks x (1 + components)
    coefficients: np.ndarray  # (1 + components) x links
    weights: np.ndarray  # of the landmarks
    link_scales: np.ndarray  # the root of each link's weight, which is already in its coefficients

    @classmethod
    def of(cls, space: Space, loadings: Loadings) -> Self:
        """Weigh each landmark by the geometric mean of its share of cells and its population weight."""
        positions = space.positions[:, : len(loadings.centred_slopes)]
        equal_populations = population_weights(squared_distances(positions, positions), space.settings)
        weights = np.sqrt(space.weights * equal_populations)
        design = np.column_stack([np.ones(len(positions)), positions])
        return cls(design, loadings.centred, weights / weights.sum(), np.sqrt(loadings.links.weights))

    def split(self, hidden: np.ndarray) -> tuple[Self, Self]:
        """Return the profiles over the links that are not `hidden`, and over those that are.

        Both are centred on the first. Centred on all links, a hidden one would be minus the sum of the rest.
        """
        scales = self.link_scales * ~hidden
        training_means = self.coefficients @ scales / (scales @ scales)
        centred = self.coefficients - np.outer(training_means, self.link_scales)
        training = replace(self, coefficients=centred[:, ~hidden], link_scales=self.link_scales[~hidden])
        held_out = replace(self, coefficients=centred[:, hidden], link_scales=self.link_scales[hidden])
        return training, held_out


def match_profiles(
    first: LinkProfiles, second: LinkProfiles, settings: Settings, forbidden: np.ndarray | None = None
) -> np.ndarray:
    """Return a plan of landmarks x landmarks that sums to 1."""
    grams = _grams(first, second)
    designs = first.design, second.design
    for _ in range(N_CENTRINGS):
        correlations = _correlations(designs, grams)
        plan = mutual_plan(correlations, first.weights, second.weights, settings, forbidden)
        designs = _centred_designs(first, second, plan)
    return plan


def mutual_plan(
    correlations: np.ndarray,
    row_weights: np.ndarray,
    column_weights: np.ndarray,
    settings: Settings,
    forbidden: np.ndarray | None = None,
) -> np.ndarray:
    """Pair rows with columns as soft mutual nearest neighbours do; one with no partner gets little mass."""
    if forbidden is not None:
        correlations = np.where(forbidden, -1, correlations)
    row_best, column_best = correlations.max(axis=1), correlations.max(axis=0)
    shortfalls = row_best[:, None] + column_best - 2 * correlations
    mutual = exp_kernel(shortfalls / (settings.link_blur * max(row_best.max(), 1e-9)))
    # Two populations that are left over can be each other's best, but agree less than true pairs do.
    typical = (
        weighted_median(row_best, row_weights * mutual.max(axis=1))
        + weighted_median(column_best, column_weights * mutual.max(axis=0))
    ) / 2
    strengths = np.clip(correlations / max(typical, 1e-9), 0, 1)
    affinities = mutual * np.square(np.square(strengths)) + TINY  # steep, so that such a pair gets little
    # A landmark's mass follows its best affinity, and not the number of its partners.
    row_factors = row_weights * np.sqrt(affinities.max(axis=1) / (affinities @ column_weights))
    column_factors = column_weights * np.sqrt(affinities.max(axis=0) / (row_weights @ affinities))
    plan = row_factors[:, None] * affinities * column_factors
    return plan / plan.sum()


@dataclass(frozen=True)
class Agreement:
    """How links agree across matches that were made without them."""

    correlation: float  # of a link across the matches, on average; 0 for arbitrary links
    leading_correlation: float  # the same among the links that vary most on either side
    z_score: float  # of the links' covariances, against the null that each is as likely to be negative
    levels: float  # the correlation, over the links, of the two sides' means among the matched cells
    plan: np.ndarray  # the mean of the folds' plans
    pair_correlations: np.ndarray  # of the held-out profiles of each two landmarks

    def chance(self, settings: Settings) -> float:
        """Grade from 0 to 1 how much this looks like the agreement of arbitrary links; a half at the limit.

        A few links must correlate well. Thousands may be faint, if they are too many to be an accident.
        """
        margin = max(self.correlation / settings.min_agreement, self.z_score / settings.min_z_score, 1e-3)
        return float(graded(np.array(margin**-2)))

    def suggests_unrelated_tissues(self, settings: Settings) -> bool:
        """Tell whether sides of one assay agree in little but what any cells share, such as their growth.

        Their features have like levels, as those of two assays do not, but their leading markers differ.
        """
        return self.levels > settings.min_levels and self.leading_correlation < settings.min_leading


def held_out_agreement(first: LinkProfiles, second: LinkProfiles, settings: Settings) -> Agreement:
    """Cross-validate over the links: match on all folds but one, and compare the matches on that one."""
    n_links = first.coefficients.shape[1]
    n_folds = min(MAX_FOLDS if n_links <= settings.max_cellwise_links else MIN_FOLDS, n_links)
    # The links are assigned in order of strength, so that the folds are alike.
    strengths = np.prod([np.linalg.norm(side.coefficients[1:], axis=0) for side in (first, second)], axis=0)
    folds = np.argsort(np.argsort(-strengths, kind="stable")) % n_folds
    covariances, variances, means = np.zeros(n_links), np.zeros((2, n_links)), np.zeros((2, n_links))
    plans, pair_correlations = [], []
    for fold in range(n_folds):
        hidden = folds == fold
        training, held_out = zip(first.split(hidden), second.split(hidden), strict=True)
        plan = match_profiles(training[0], training[1], settings)
        designs = _centred_designs(first, second, plan)
        for side, masses in enumerate((plan.sum(axis=1), plan.sum(axis=0))):
            coefficients = held_out[side].coefficients
            scatter = (designs[side].T * masses) @ designs[side]
            means[side, hidden] = masses @ held_out[side].design @ coefficients
            variances[side, hidden] = (scatter @ coefficients * coefficients).sum(axis=0)
        cross = designs[0].T @ plan @ designs[1]
        covariances[hidden] = (cross @ held_out[1].coefficients * held_out[0].coefficients).sum(axis=0)
        plans.append(plan)
        pair_correlations.append(_correlations(designs, _grams(*held_out)))
    deviation_products = np.sqrt(np.abs(variances.prod(axis=0)))
    correlations = covariances / (deviation_products + TINY)
    leading = np.argsort(-variances, axis=1)[:, : min(N_LEADING_LINKS, n_links // 5 + 1)]
    return Agreement(
        correlation=float(covariances.sum() / (deviation_products.sum() + TINY)),
        leading_correlation=float(correlations[leading].mean()),
        z_score=float(covariances.sum() / (np.linalg.norm(covariances) + TINY)),
        levels=float(means[0] @ means[1] / (np.linalg.norm(means, axis=1).prod() + TINY)),
        plan=np.mean(plans, axis=0),
        pair_correlations=np.mean(pair_correlations, axis=0),
    )


def _centred_designs(
    first: LinkProfiles, second: LinkProfiles, plan: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return both designs, centred on what the plan matches."""
    return first.design - plan.sum(axis=1) @ first.design, second.design - plan.sum(axis=0) @ second.design


class _Grams(NamedTuple):
    """The Gram matrices of the coefficients. With them, no profile over thousands of links is formed."""

    first: np.ndarray
    cross: np.ndarray
    second: np.ndarray


def _grams(first: LinkProfiles, second: LinkProfiles) -> _Grams:
    left, right = first.coefficients, second.coefficients
    return _Grams(left @ left.T, left @ right.T, right @ right.T)


def _correlations(designs: tuple[np.ndarray, np.ndarray], grams: _Grams) -> np.ndarray:
    """Return the correlation over the links of each two landmarks' profiles."""
    left, right = (  # scaled so that each profile has length 1
        design / (np.sqrt(np.abs((design @ gram * design).sum(axis=1, keepdims=True))) + TINY)
        for design, gram in zip(designs, (grams.first, grams.second), strict=True)
    )
    return np.asarray(left @ grams.cross @ right.T, np.float32)
