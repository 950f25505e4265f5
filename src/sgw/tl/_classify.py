"""Give labels that are fair to rare classes: a balanced vote, seconded by a model in the learned space."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import softmax

from sgw import _store
from sgw._chunks import spans
from sgw._settings import Settings
from sgw.geometry.neighbors import by_rows, means_by_label, squared_distances
from sgw.matching.frame import shrunk, whitening
from sgw.tl._carry import row_normalised

MOST_CLASSES_MODELLED = 2_000  # more are names of cells, not classes
ENTRIES_A_CHUNK = 2**22
LEAST_SHARE = 1e-3  # smaller ones are dropped, which keeps the votes sparse


def fair_votes(
    pairing: _store.Pairing, codes: np.ndarray, n_classes: int, settings: Settings
) -> sparse.csr_matrix:
    """Return the second side's cells x classes, given the first's codes (-1 where missing).

    A row sums to the share of the cell's matches that have a label.
    """
    # Cells that were removed since still count as neighbours, so that subsetting changes no label.
    remaining, pairing = pairing.second.cells, replace(pairing, second=pairing.second.whole())
    labelled = np.flatnonzero(codes >= 0)
    matches = row_normalised(pairing.coupling.T)[:, labelled]
    if not matches.nnz:
        return sparse.csr_matrix((len(remaining), n_classes))
    present, codes = np.unique(codes[labelled], return_inverse=True)
    sizes, has_label = np.bincount(codes), matches.sum(axis=1).A1
    balance = 1 / sizes**settings.class_balance
    votes = row_normalised(matches @ by_rows(codes[:, None], balance[codes, None], len(present)))

    frame, say = pairing.frame, settings.second_opinion
    if frame is not None and say and 1 < len(present) <= min(MOST_CLASSES_MODELLED, len(codes) / 2):
        source, target = pairing.first.points_in(frame)[labelled], pairing.second.points_in(frame)
        own, theirs = _gaussian_classes(source, codes, sizes * balance, target, settings)
        # Classes that are not compact fit the model badly, so it counts where it labels the source right.
        trust = matches @ np.asarray(own[np.arange(len(codes)), codes]).ravel()
        votes = row_normalised(votes + sparse.diags(say * trust) @ theirs)
        neighbors = pairing.second.neighbors
        votes = row_normalised(votes + by_rows(neighbors, say / neighbors.shape[1], len(neighbors)) @ votes)
    votes = (sparse.diags(has_label) @ votes)[remaining] @ by_rows(present[:, None], 1, n_classes)
    votes.eliminate_zeros()
    return votes


def _gaussian_classes(
    source: np.ndarray, codes: np.ndarray, priors: np.ndarray, target: np.ndarray, settings: Settings
) -> list[sparse.csr_matrix]:
    """Fit classes with one covariance to the source, and return their probabilities for both sides."""
    means = means_by_label(source, codes)
    offsets = source - means.astype(source.dtype)[codes]
    axes = whitening(shrunk((offsets.T @ offsets).astype(float) / len(offsets), settings))

    def probabilities(points: np.ndarray) -> sparse.csr_matrix:
        shares = softmax(np.log(priors) - squared_distances(points @ axes, means @ axes) / 2, axis=1)
        return sparse.csr_matrix(shares * (shares >= LEAST_SHARE))

    step = ENTRIES_A_CHUNK // max(means.shape)
    return [
        sparse.vstack([probabilities(points[span]) for span in spans(len(points), step)], "csr")
        for points in (source, target)
    ]
