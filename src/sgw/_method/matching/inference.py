"""Extend a few known labels to the cells around them, within one side.

The model is a semi-supervised Gaussian mixture, fitted by EM, with one shrunk covariance for all classes:

    p(x) = Σ_k prior_k N(x; mean_k, within) + prior_other N(x; centre, overall)

A cell's class probabilities are softmax(log odds / temperature), with a cross-validated temperature.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from scipy.special import log_softmax, softmax

from sgw._method.geometry.neighbors import means_by_label, squared_distances
from sgw._method.geometry.space import Space
from sgw._method.geometry.turns import first_of_each, ranks_in_runs
from sgw._method.geometry.views import unit_rows
from sgw._method.matching.metric import noise_scatter, shrunk, whitening
from sgw._method.matching.priors import Priors
from sgw._runtime.chunks import spans
from sgw._settings import Settings

N_STEPS, N_BALANCINGS, N_FOLDS = 5, 8, 3
MOST_A_CLASS, MOST_CLASSES = 100, 200
TEMPERATURES = np.geomspace(1, 64, 13)


@dataclass(frozen=True)
class Mixture:
    """Gaussian classes with one covariance. The last column is a broad class, for cells that fit no label."""

    means: np.ndarray
    within: np.ndarray  # whitens a class
    centre: np.ndarray
    overall: np.ndarray  # whitens all cells
    log_priors: np.ndarray

    def log_odds(self, points: np.ndarray) -> np.ndarray:
        """Return cells x classes, up to a constant for each cell."""
        columns = [
            np.linalg.slogdet(axes)[1] - squared_distances(points @ axes, means @ axes) / 2
            for means, axes in ((self.means, self.within), (self.centre[None], self.overall))
        ]
        return np.hstack(columns) + self.log_priors

    def balanced(self, points: np.ndarray, expected: np.ndarray, most: float) -> Self:
        """Shift the priors towards the expected shares (NaN for any), by at most so much in log odds.

        This is sOT between cells and classes: the cap lets well-separated classes keep their sizes.
        """
        shares, shifts = softmax(self.log_odds(points), axis=1), np.zeros(len(expected))
        for _ in range(N_BALANCINGS):
            factors = np.exp(shifts)
            found = (1 / (shares @ factors)) @ shares * factors / len(points)
            shifts = np.clip(shifts + np.nan_to_num(np.log(expected / (found + 1e-12))), -most, most)
        return replace(self, log_priors=self.log_priors + shifts)


def with_inferred_labels(priors: Priors, spaces: tuple[Space, Space], settings: Settings) -> Priors:
    """Label the cells that belong with labelled ones, each with its probability. Others stay unknown."""
    if priors.classes is None:
        return priors
    (first, sure1), (second, sure2) = (
        _inferred(spaces[side], priors.classes[side], priors.classes[1 - side], settings) for side in (0, 1)
    )
    return replace(priors, classes=(first, second), sureness=(sure1, sure2))


def _inferred(
    space: Space, codes: np.ndarray, other_codes: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's class or -1, and the chance that it is right."""
    known = np.flatnonzero(codes >= 0)
    if len(known) == len(codes) or len(np.unique(codes[known])) > MOST_CLASSES:
        return codes, np.ones(len(codes))
    known = known[first_of_each(codes[known], known, MOST_A_CLASS)]  # sorted by class
    classes, labels = np.unique(codes[known], return_inverse=True)
    axes = whitening(noise_scatter((space,), settings))

    def features_of(rows: np.ndarray | slice) -> np.ndarray:
        points = space.points[rows] @ axes
        # A cell's length is largely its depth, which no class accounts for.
        return unit_rows(points) if points.shape[1] >= settings.fewest_dimensions else points

    sample, examples = features_of(space.sample), features_of(known)
    expected = _expected(classes, other_codes, settings)
    examples = (examples + space.smoother[known] @ sample) / 2  # or one odd cell would misplace its class
    offsets = sample - space.smoother[space.sample] @ sample
    noise = offsets.T @ offsets / len(offsets)

    mixture, temperature = _validated_fit(sample, noise, examples, labels, expected, settings)

    is_described = space.smoother @ softmax(mixture.log_odds(sample), axis=1)[:, -1] < 0.5
    inferred, sureness = codes.copy(), np.ones(len(codes))
    for span in spans(len(codes), 2**15):
        rows = span.start + np.flatnonzero(is_described[span] & (codes[span] < 0))
        shares = softmax(mixture.log_odds(features_of(rows))[:, :-1] / temperature, axis=1)
        inferred[rows], sureness[rows] = classes[shares.argmax(axis=1)], shares.max(axis=1)
    return inferred, sureness


def _expected(classes: np.ndarray, other_codes: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the share of each class, then of all others, on the other side; NaN where it is unknown."""
    labelled = other_codes[other_codes >= 0]
    if len(labelled) < len(other_codes) / 2:  # a few examples a class say nothing of its size
        return np.full(len(classes) + 1, np.nan)
    shares = np.bincount(labelled, minlength=classes.max() + 1)[classes] / len(labelled)
    return np.append(np.where(shares > 0, shares, np.nan), max(1 - shares.sum(), settings.least_class_prior))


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
    turns = ranks_in_runs(labels)
    folds = np.where(np.bincount(labels)[labels] > 1, turns % N_FOLDS, -1)
    if folds.max() < 0:  # with one example a class, its mean is as noisy as a cell
        return _fit(sample, noise, examples, labels, expected, settings), 2.0
    options = [expected, np.append(np.full(len(expected) - 1, np.nan), expected[-1])]
    likelihoods = np.zeros((len(options), len(TEMPERATURES)))
    for (index, shares), fold in product(enumerate(options), range(folds.max() + 1)):
        tested = folds == fold
        mixture = _fit(sample, noise, examples[~tested], labels[~tested], shares, settings)
        odds = (mixture.log_odds(examples[tested]) - mixture.log_priors)[:, :-1]
        tempered = log_softmax(odds / TEMPERATURES[:, None, None], axis=2)  # temperatures x cells x classes
        logs = tempered[:, np.arange(len(odds)), labels[tested]]
        # The floor limits the harm of a mislabelled example.
        likelihoods[index] += np.logaddexp(logs, np.log(settings.mislabel_rate)).sum(axis=1)
    best = int(likelihoods[1].max() > likelihoods[0].max() + settings.proportion_trust)
    mixture = _fit(sample, noise, examples, labels, options[best], settings)
    return mixture, float(TEMPERATURES[likelihoods[best].argmax()])


def _fit(
    sample: np.ndarray,
    noise: np.ndarray,
    examples: np.ndarray,
    labels: np.ndarray,
    expected: np.ndarray,
    settings: Settings,
) -> Mixture:
    """Start each class at its examples, and let the unlabelled cells sharpen it by EM."""
    starts, n_classes = means_by_label(examples, labels), labels.max() + 1
    spread = (((examples - starts[labels]) ** 2).sum() + np.trace(noise)) / (len(labels) - n_classes + 1)
    means, scatter = starts, noise * max(spread / (np.trace(noise) + 1e-300), 1)
    overall = whitening(shrunk(np.atleast_2d(np.cov(sample.T)), settings))
    rest = np.nan_to_num(expected[-1], nan=settings.other_class_prior)
    log_priors = np.log(
        np.append(np.full(n_classes, (1 + settings.least_class_prior - rest) / n_classes), rest)
    )
    for _ in range(N_STEPS):
        mixture = Mixture(
            means, whitening(shrunk(scatter, settings)), sample.mean(axis=0), overall, log_priors
        )
        mixture = mixture.balanced(sample, expected, settings.proportion_trust)
        shares = softmax(mixture.log_odds(sample), axis=1)[:, :-1]
        sizes = shares.sum(axis=0)[:, None] + 1
        found = (shares.T @ sample + starts) / sizes
        means = settings.example_weight * starts + (1 - settings.example_weight) * found
        offsets = sample - means[shares.argmax(axis=1)]
        scatter = ((offsets.T * shares.sum(axis=1)) @ offsets + scatter) / (shares.sum() + 1)
    return mixture
