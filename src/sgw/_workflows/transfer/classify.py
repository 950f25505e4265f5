"""Give labels that are fair to rare classes: a balanced vote, seconded by a model in the learned space."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from sgw import _store
from sgw._method.geometry.neighbors import by_rows, means_by_label
from sgw._method.geometry.populations import nearness
from sgw._method.matching.frame import shrunk
from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings
from sgw._workflows.transfer.carry import Carrier, row_normalised, scaled_rows

MOST_CLASSES_MODELLED = 2_000  # more are names of cells, not classes
ENTRIES_A_CHUNK, CELLS_FOR_SCATTER = 2**17, 100_000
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
    labelled, sizes = np.flatnonzero(codes >= 0), np.bincount(codes[codes >= 0], minlength=n_classes)
    votes = carrier.votes(codes, n_classes)
    has_label, balance = votes @ np.ones(n_classes), 1 / np.maximum(sizes, 1) ** settings.class_balance
    votes = row_normalised(votes @ sparse.diags(balance))

    frame, say, present = pairing.frame, settings.second_opinion, np.flatnonzero(sizes)
    if frame is not None and say and 1 < len(present) <= min(MOST_CLASSES_MODELLED, len(labelled) / 2):
        source, own = pairing.first.points_in(frame), np.searchsorted(present, codes[labelled])
        source = source if len(labelled) == len(codes) else source[labelled]
        model, fits = _Classes.fitted(source, own, (sizes * balance)[present], settings), np.zeros(len(codes))
        # Classes that are not compact fit the model badly, so it counts where it labels the source right.
        fits[labelled] = np.concatenate(
            model.map(source, lambda shares, span: shares[np.arange(len(shares)), own[span]])
        )
        trust = carrier.weights @ fits / np.maximum(carrier.totals, 1e-300)
        del source
        theirs = sparse.vstack(
            model.map(pairing.second.points_in(frame), lambda shares, _: _sparse(shares)), "csr"
        )
        votes = row_normalised(
            votes + scaled_rows(theirs, say * trust) @ by_rows(present[:, None], 1, n_classes)
        )
        neighbors = pairing.second.neighbors
        votes = row_normalised(votes + by_rows(neighbors, say / neighbors.shape[1], len(neighbors)) @ votes)
    return scaled_rows(votes, has_label)[remaining]


@dataclass(frozen=True)
class _Classes:
    """Gaussian classes with one covariance, whose log odds are linear."""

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


def _sparse(shares: np.ndarray) -> sparse.csr_matrix:
    columns, rows = np.divmod(np.flatnonzero(shares.T >= LEAST_SHARE), len(shares))
    return sparse.csr_matrix((shares[rows, columns], (rows, columns)), shares.shape)
