"""Give labels that are fair to rare classes: a class-balanced vote, plus LDA in the learned space."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from sgw import _store
from sgw._method.geometry.neighbors import means_by_label
from sgw._method.geometry.populations import nearness
from sgw._method.matching.metric import LearnedMetric, shrunk
from sgw._runtime.chunks import spans
from sgw._runtime.csr import by_rows, row_normalised, rows_in_place, scaled_rows
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings
from sgw._workflows.transfer.carry import Carrier
from sgw._workflows.transfer.mixtures import with_mixtures_split

MOST_CLASSES_MODELLED = 2_000  # a column with more values holds cell ids, not classes
ENTRIES_A_CHUNK, CELLS_A_CHUNK, CELLS_FOR_SCATTER = 2**18, 2**16, 100_000
LEAST_SHARE = 1e-3  # smaller ones are dropped, which keeps the votes sparse


def fair_votes(
    pairing: _store.Pairing, codes: np.ndarray, n_classes: int, settings: Settings
) -> sparse.csr_matrix:
    """Return the second side's cells x classes, given the first's codes (-1 where missing).

    A row sums to the share of the cell's matches that have a label.
    """
    # Cells that were removed since still count as neighbours, so that subsetting changes no label.
    remaining, pairing = pairing.second.cells, replace(pairing, second=pairing.second.whole())
    carrier = Carrier(pairing.plan.T, pairing.second.certainty)
    sizes, weights = np.bincount(codes[codes >= 0], minlength=n_classes), pairing.vote_weights
    balance, metric = 1 / np.maximum(sizes, 1) ** settings.class_balance, pairing.metric
    jobs: list[Callable[[], sparse.csr_matrix]] = [lambda: carrier.votes(codes, n_classes)]
    if (
        metric
        and weights.class_model
        and 1 < np.count_nonzero(sizes) <= min(MOST_CLASSES_MODELLED, sizes.sum() / 2)
    ):
        jobs.append(lambda: _modelled(pairing, metric, carrier, codes, sizes * balance, settings))
    plain, *modelled = thread_map(lambda job: job(), jobs)

    def balanced(span: slice) -> sparse.csr_matrix:
        votes = row_normalised(rows_in_place(plain, span) @ sparse.diags(balance))
        return row_normalised(votes + rows_in_place(modelled[0], span)) if modelled else votes

    def smoothed(span: slice) -> sparse.csr_matrix:
        shares = rows_in_place(votes, span)
        if neighbors is not None:
            shares = row_normalised(
                shares
                + by_rows(neighbors[span], weights.neighbors / neighbors.shape[1], len(neighbors)) @ votes
            )
        return scaled_rows(shares, rows_in_place(plain, span) @ np.ones(n_classes))

    parts, neighbors = spans(plain.shape[0], CELLS_A_CHUNK), pairing.second.neighbors if modelled else None
    votes = sparse.vstack(thread_map(balanced, parts), "csr")
    votes = sparse.vstack(thread_map(smoothed, parts), "csr")
    if metric and modelled and pairing.vote == "split":
        votes = with_mixtures_split(votes, pairing.second.points_in(metric), settings)
    return votes[remaining]


def calibrated(shares: np.ndarray, pairing: _store.Pairing) -> np.ndarray:
    """Turn the winners' shares of a fair vote into the chances that they are right."""
    slope = pairing.confidence_slope
    return shares if slope == 1 else expit(slope * logit(shares))


def _modelled(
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
    labelled, present, fits = np.flatnonzero(codes >= 0), np.flatnonzero(priors), np.zeros(len(codes))
    source = pairing.first.points_in(metric)
    classes = (np.cumsum(priors > 0) - 1)[codes[labelled]]  # renumbered among those present
    source = source if len(labelled) == len(codes) else source[labelled]
    model = _Classes.fitted(source, classes, priors[present], settings)
    fits[labelled] = np.concatenate(
        model.map(source, lambda shares, span: shares[np.arange(len(shares)), classes[span]])
    )
    del source
    weight = pairing.vote_weights.class_model * (carrier.weights @ fits) / np.maximum(carrier.totals, 1e-300)

    def votes(shares: np.ndarray, span: slice) -> sparse.csr_matrix:
        rows, columns = np.divmod(np.flatnonzero(shares >= LEAST_SHARE), len(present))
        starts = np.searchsorted(rows, np.arange(len(shares) + 1))
        values = shares[rows, columns] * weight[span][rows]
        return sparse.csr_matrix((values, present[columns], starts), (len(shares), len(priors)))

    return sparse.vstack(model.map(pairing.second.points_in(metric), votes), "csr")


@dataclass(frozen=True)
class _Classes:
    """Shrinkage LDA: Gaussian classes with one shared covariance, whose log odds are linear."""

    slopes: np.ndarray
    intercepts: np.ndarray

    @classmethod
    def fitted(cls, points: np.ndarray, codes: np.ndarray, priors: np.ndarray, settings: Settings) -> Self:
        means, step = means_by_label(points, codes), len(points) // CELLS_FOR_SCATTER + 1
        offsets = points[::step] - means[codes[::step]]
        slopes = np.linalg.solve(shrunk(offsets.T @ offsets / len(offsets), settings), means.T)
        return cls(slopes, np.log(priors) - (means.T * slopes).sum(axis=0) / 2)

    def map(self, points: np.ndarray, function: Callable[[np.ndarray, slice], Any]) -> list[Any]:
        """Apply a function to the class probabilities of each span of the points."""

        def of_span(span: slice) -> Any:
            # Classes are rows, since NumPy reduces along a short axis slowly.
            odds = self.slopes.T @ points[span].T + self.intercepts[:, None]
            shares = nearness(odds.max(axis=0) - odds)
            return function((shares / shares.sum(axis=0)).T, span)

        return thread_map(of_span, spans(len(points), ENTRIES_A_CHUNK // max(self.slopes.shape) + 1))
