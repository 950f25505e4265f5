"""Give labels that are fair to rare classes: a class-balanced vote, plus LDA in the learned space.

1. Each match votes with its mass times `class size ** -class_balance`, and the votes are scaled to sum to 1.
2. With a learned space, the class probabilities of shrinkage LDA (linear discriminant analysis) are added.
3. If they were, the mean vote of the cell's neighbours is added too, and `mixtures` may split the result.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from sgw import _store
from sgw._method.geometry.neighbors import means_by_label
from sgw._method.geometry.populations import exp_kernel
from sgw._method.matching.metric import LearnedMetric, shrunk
from sgw._runtime.chunks import spans
from sgw._runtime.csr import by_rows, row_normalised, rows_in_place, scaled_rows
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings
from sgw._workflows.transfer.carry import Carrier
from sgw._workflows.transfer.mixtures import with_mixtures_split

MAX_LDA_CLASSES = 2_000  # a column with more values holds cell ids, not classes
ENTRIES_PER_CHUNK = 2**18  # of cells x classes, in one job of LDA's prediction
CELLS_PER_CHUNK = 2**16  # in one job of adding up the votes
MAX_CELLS_FOR_COVARIANCE = 100_000  # more are thinned evenly
MIN_PROBABILITY = 1e-3  # smaller ones are dropped, which keeps the votes sparse


def default_votes(
    pairing: _store.Pairing, codes: np.ndarray, n_classes: int, settings: Settings
) -> sparse.csr_matrix:
    """Return `class_balanced_votes`, or plain ones for a result that was stored with the plain vote."""
    if pairing.vote == "plain":
        return Carrier(pairing.plan.T, pairing.second.certainty).votes(codes, n_classes)
    return class_balanced_votes(pairing, codes, n_classes, settings)


def class_balanced_votes(
    pairing: _store.Pairing, codes: np.ndarray, n_classes: int, settings: Settings
) -> sparse.csr_matrix:
    """Return the second side's cells x classes, given the first's codes (-1 where missing).

    A row sums to the share of the cell's matches that have a label.
    """
    # Cells that were removed since still count as neighbours, so that subsetting changes no label.
    remaining = pairing.second.cells
    pairing = replace(pairing, second=pairing.second.whole())
    carrier = Carrier(pairing.plan.T, pairing.second.certainty)
    weights, metric = pairing.vote_weights, pairing.metric
    class_sizes = np.bincount(codes[codes >= 0], minlength=n_classes)
    balance = 1 / np.maximum(class_sizes, 1) ** settings.class_balance
    can_fit_lda = 1 < np.count_nonzero(class_sizes) <= min(MAX_LDA_CLASSES, class_sizes.sum() / 2)
    jobs: list[Callable[[], sparse.csr_matrix]] = [lambda: carrier.votes(codes, n_classes)]
    if metric and weights.class_model and can_fit_lda:
        jobs.append(lambda: _lda_votes(pairing, metric, carrier, codes, class_sizes * balance, settings))
    plain_votes, *lda_votes = thread_map(lambda job: job(), jobs)  # a list of one matrix, or empty
    neighbors = pairing.second.neighbors if lda_votes else None

    def balanced(span: slice) -> sparse.csr_matrix:
        shares = row_normalised(rows_in_place(plain_votes, span) @ sparse.diags(balance))
        return row_normalised(shares + rows_in_place(lda_votes[0], span)) if lda_votes else shares

    def smoothed(span: slice) -> sparse.csr_matrix:
        shares = rows_in_place(votes, span)
        if neighbors is not None:
            weight_each = weights.neighbors / neighbors.shape[1]
            shares = row_normalised(shares + by_rows(neighbors[span], weight_each, len(neighbors)) @ votes)
        labelled_shares = rows_in_place(plain_votes, span) @ np.ones(n_classes)
        return scaled_rows(shares, labelled_shares)

    chunks = spans(plain_votes.shape[0], CELLS_PER_CHUNK)
    votes = sparse.vstack(thread_map(balanced, chunks), "csr")
    votes = sparse.vstack(thread_map(smoothed, chunks), "csr")
    if metric and lda_votes and pairing.vote == "split":
        votes = with_mixtures_split(votes, pairing.second.points_in(metric), settings)
    return votes[remaining]


def calibrated(shares: np.ndarray, pairing: _store.Pairing) -> np.ndarray:
    """Turn the winners' shares of a fair vote into the chances that they are right (temperature scaling)."""
    slope = pairing.confidence_slope
    return shares if slope == 1 else expit(slope * logit(shares))


def _lda_votes(
    pairing: _store.Pairing,
    metric: LearnedMetric,
    carrier: Carrier,
    codes: np.ndarray,
    priors: np.ndarray,
    settings: Settings,
) -> sparse.csr_matrix:
    """Return LDA's votes, weighted by the probability that it gives the true labels of each cell's matches.

    The weight is needed because LDA fits badly to classes that are not compact.
    """
    labelled = np.flatnonzero(codes >= 0)
    present_codes = np.flatnonzero(priors)
    classes = (np.cumsum(priors > 0) - 1)[codes[labelled]]  # renumbered among those present
    source = pairing.first.points_in(metric)
    source = source if len(labelled) == len(codes) else source[labelled]
    model = _ShrinkageLDA.fit(source, classes, priors[present_codes], settings)

    def of_true_class(probabilities: np.ndarray, span: slice) -> np.ndarray:
        return probabilities[np.arange(len(probabilities)), classes[span]]

    p_correct = np.zeros(len(codes))
    p_correct[labelled] = np.concatenate(model.map_posteriors(source, of_true_class))
    del source
    model_weight = pairing.vote_weights.class_model
    cell_weights = model_weight * (carrier.weights @ p_correct) / np.maximum(carrier.totals, 1e-300)

    def as_votes(probabilities: np.ndarray, span: slice) -> sparse.csr_matrix:
        rows, columns = np.divmod(np.flatnonzero(probabilities >= MIN_PROBABILITY), len(present_codes))
        indptr = np.searchsorted(rows, np.arange(len(probabilities) + 1))
        values = probabilities[rows, columns] * cell_weights[span][rows]
        return sparse.csr_matrix((values, present_codes[columns], indptr), (len(probabilities), len(priors)))

    return sparse.vstack(model.map_posteriors(pairing.second.points_in(metric), as_votes), "csr")


@dataclass(frozen=True)
class _ShrinkageLDA:
    """Gaussian classes with means m_k and one covariance S, to whose diagonal `shrunk` adds.

    log p(k | x) = x' S^-1 m_k - m_k' S^-1 m_k / 2 + log prior_k + a term that all classes share
    """

    coefficients: np.ndarray  # dimensions x classes
    intercepts: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, codes: np.ndarray, priors: np.ndarray, settings: Settings) -> Self:
        means = means_by_label(points, codes)
        step = len(points) // MAX_CELLS_FOR_COVARIANCE + 1
        residuals = points[::step] - means[codes[::step]]
        covariance = shrunk(residuals.T @ residuals / len(residuals), settings)
        coefficients = np.linalg.solve(covariance, means.T)
        intercepts = np.log(priors) - (means.T * coefficients).sum(axis=0) / 2
        return cls(coefficients, intercepts)

    def map_posteriors(self, points: np.ndarray, function: Callable[[np.ndarray, slice], Any]) -> list[Any]:
        """Apply a function to the probabilities, cells x classes, of each span of the points."""

        def of_span(span: slice) -> Any:
            # A softmax. Classes are rows, since NumPy reduces along a short axis slowly.
            logits = self.coefficients.T @ points[span].T + self.intercepts[:, None]
            odds = exp_kernel(logits.max(axis=0) - logits)
            return function((odds / odds.sum(axis=0)).T, span)

        return thread_map(of_span, spans(len(points), ENTRIES_PER_CHUNK // max(self.coefficients.shape) + 1))
