"""Extend a few known labels to the cells around them, within one side.

The model is a semi-supervised Gaussian mixture, fitted by EM, with one shrunk covariance for all classes:

    p(x) = Σ_k prior_k N(x; mean_k, class covariance) + prior_other N(x; centre, overall covariance)

A cell's class probabilities are softmax(log odds / temperature), with a cross-validated temperature.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from scipy.special import log_softmax, softmax

from sgw._method.geometry.neighbors import means_by_label, squared_distances
from sgw._method.geometry.priorities import first_of_each, ranks_in_runs
from sgw._method.geometry.space import Space
from sgw._method.geometry.views import unit_rows
from sgw._method.matching.metric import noise_scatter, shrunk, whitening
from sgw._method.matching.priors import Priors
from sgw._runtime.chunks import spans
from sgw._settings import Settings

N_EM_STEPS = 5
N_BALANCING_STEPS = 8  # of the class priors, in each EM step
N_FOLDS = 3  # of the labelled cells, to choose the temperature
MAX_EXAMPLES = 100  # labelled cells that are used of each class
MAX_CLASSES = 200  # with more, no labels are inferred
TEMPERATURES = np.geomspace(1, 64, 13)  # those that are tried
UNVALIDATED_TEMPERATURE = 2.0  # with one example a class, its mean is as noisy as a cell


@dataclass(frozen=True)
class Mixture:
    """Gaussian classes with one covariance. The last column is a broad class, for cells that fit no label."""

    means: np.ndarray  # classes x axes
    class_whitening: np.ndarray
    centre: np.ndarray  # of all cells
    overall_whitening: np.ndarray
    log_priors: np.ndarray

    def log_odds(self, points: np.ndarray) -> np.ndarray:
        """Return cells x classes, up to a constant for each cell."""
        gaussians = (self.means, self.class_whitening), (self.centre[None], self.overall_whitening)
        log_densities = [
            np.linalg.slogdet(axes)[1] - squared_distances(points @ axes, means @ axes) / 2
            for means, axes in gaussians
        ]
        return np.hstack(log_densities) + self.log_priors

    def balanced(self, points: np.ndarray, expected: np.ndarray, cap: float) -> Self:
        """Shift the priors towards the expected shares (NaN for any), by at most `cap` in log odds.

        This is sOT between cells and classes: the cap lets well-separated classes keep their sizes.
        """
        posteriors = softmax(self.log_odds(points), axis=1)
        shifts = np.zeros(len(expected))
        for _ in range(N_BALANCING_STEPS):  # Sinkhorn scaling
            factors = np.exp(shifts)
            class_shares = (1 / (posteriors @ factors)) @ posteriors * factors / len(points)
            shifts = np.clip(shifts + np.nan_to_num(np.log(expected / (class_shares + 1e-12))), -cap, cap)
        return replace(self, log_priors=self.log_priors + shifts)


def with_inferred_labels(priors: Priors, spaces: tuple[Space, Space], settings: Settings) -> Priors:
    """Label the cells that belong with labelled ones, each with its probability. Others stay unknown."""
    if priors.classes is None:
        return priors
    first, first_confidences = _infer_labels(spaces[0], priors.classes[0], priors.classes[1], settings)
    second, second_confidences = _infer_labels(spaces[1], priors.classes[1], priors.classes[0], settings)
    return replace(priors, classes=(first, second), class_confidences=(first_confidences, second_confidences))


def _infer_labels(
    space: Space, codes: np.ndarray, other_codes: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's class or -1, and the chance that it is right."""
    labelled = np.flatnonzero(codes >= 0)
    if len(labelled) == len(codes) or len(np.unique(codes[labelled])) > MAX_CLASSES:
        return codes, np.ones(len(codes))
    labelled = labelled[first_of_each(codes[labelled], labelled, MAX_EXAMPLES)]  # sorted by class
    classes, labels = np.unique(codes[labelled], return_inverse=True)
    axes = whitening(noise_scatter((space,), settings))

    def features_of(rows: np.ndarray | slice) -> np.ndarray:
        points = space.points[rows] @ axes
        # A cell's length is largely its depth, which no class accounts for.
        return unit_rows(points) if points.shape[1] >= settings.min_dimensions else points

    sample, examples = features_of(space.subsample), features_of(labelled)
    expected = _expected_shares(classes, other_codes, settings)
    examples = (examples + space.smoother[labelled] @ sample) / 2  # or one odd cell would misplace its class
    offsets = sample - space.smoother[space.subsample] @ sample
    noise = offsets.T @ offsets / len(offsets)

    mixture, temperature = _validated_fit(sample, noise, examples, labels, expected, settings)

    # A cell gets no label if its neighbours mostly fall in the broad class.
    is_described = space.smoother @ softmax(mixture.log_odds(sample), axis=1)[:, -1] < 0.5
    inferred, confidences = codes.copy(), np.ones(len(codes))
    for span in spans(len(codes), 2**15):
        rows = span.start + np.flatnonzero(is_described[span] & (codes[span] < 0))
        posteriors = softmax(mixture.log_odds(features_of(rows))[:, :-1] / temperature, axis=1)
        inferred[rows] = classes[posteriors.argmax(axis=1)]
        confidences[rows] = posteriors.max(axis=1)
    return inferred, confidences


def _expected_shares(classes: np.ndarray, other_codes: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the share of each class, then of all others, on the other side; NaN where it is unknown."""
    labelled = other_codes[other_codes >= 0]
    if len(labelled) < len(other_codes) / 2:  # a few examples a class say nothing of its size
        return np.full(len(classes) + 1, np.nan)
    shares = np.bincount(labelled, minlength=classes.max() + 1)[classes] / len(labelled)
    return np.append(np.where(shares > 0, shares, np.nan), max(1 - shares.sum(), settings.min_class_prior))


def _validated_fit(
    sample: np.ndarray,
    noise: np.ndarray,
    examples: np.ndarray,
    labels: np.ndarray,
    expected: np.ndarray,
    settings: Settings,
) -> tuple[Mixture, float]:
    """Return the mixture, and the softmax temperature under which held-out examples are likeliest.

    The expected shares are used unless those examples show that they mislead.
    """
    # A class's only example is never held out.
    folds = np.where(np.bincount(labels)[labels] > 1, ranks_in_runs(labels) % N_FOLDS, -1)
    if folds.max() < 0:
        return _fit(sample, noise, examples, labels, expected, settings), UNVALIDATED_TEMPERATURE
    free_shares = np.append(np.full(len(expected) - 1, np.nan), expected[-1])
    options = [expected, free_shares]
    log_likelihoods = np.zeros((len(options), len(TEMPERATURES)))
    for (index, shares), fold in product(enumerate(options), range(folds.max() + 1)):
        is_held_out = folds == fold
        mixture = _fit(sample, noise, examples[~is_held_out], labels[~is_held_out], shares, settings)
        logits = (mixture.log_odds(examples[is_held_out]) - mixture.log_priors)[:, :-1]
        tempered = log_softmax(logits / TEMPERATURES[:, None, None], axis=2)  # temperatures x cells x classes
        of_true_class = tempered[:, np.arange(len(logits)), labels[is_held_out]]
        # The floor limits the harm of a mislabelled example.
        log_likelihoods[index] += np.logaddexp(of_true_class, np.log(settings.mislabel_rate)).sum(axis=1)
    best = int(log_likelihoods[1].max() > log_likelihoods[0].max() + settings.proportion_trust)
    mixture = _fit(sample, noise, examples, labels, options[best], settings)
    return mixture, float(TEMPERATURES[log_likelihoods[best].argmax()])


def _fit(
    sample: np.ndarray,
    noise: np.ndarray,
    examples: np.ndarray,
    labels: np.ndarray,
    expected: np.ndarray,
    settings: Settings,
) -> Mixture:
    """Start each class at its examples, and let the unlabelled cells sharpen it by EM."""
    n_classes = labels.max() + 1
    means = example_means = means_by_label(examples, labels)
    sum_of_squares = ((examples - example_means[labels]) ** 2).sum()
    pooled_variance = (sum_of_squares + np.trace(noise)) / (len(labels) - n_classes + 1)
    scatter = noise * max(pooled_variance / (np.trace(noise) + 1e-300), 1)
    overall_whitening = whitening(shrunk(np.atleast_2d(np.cov(sample.T)), settings))
    other_prior = np.nan_to_num(expected[-1], nan=settings.other_class_prior)
    class_prior = (1 + settings.min_class_prior - other_prior) / n_classes
    log_priors = np.log(np.append(np.full(n_classes, class_prior), other_prior))
    for _ in range(N_EM_STEPS):
        mixture = Mixture(
            means=means,
            class_whitening=whitening(shrunk(scatter, settings)),
            centre=sample.mean(axis=0),
            overall_whitening=overall_whitening,
            log_priors=log_priors,
        ).balanced(sample, expected, settings.proportion_trust)
        posteriors = softmax(mixture.log_odds(sample), axis=1)[:, :-1]
        # The examples' mean and the last scatter each count as one more cell.
        sizes = posteriors.sum(axis=0)[:, None] + 1
        fitted_means = (posteriors.T @ sample + example_means) / sizes
        means = settings.example_weight * example_means + (1 - settings.example_weight) * fitted_means
        offsets = sample - means[posteriors.argmax(axis=1)]
        scatter = ((offsets.T * posteriors.sum(axis=1)) @ offsets + scatter) / (posteriors.sum() + 1)
    return mixture
