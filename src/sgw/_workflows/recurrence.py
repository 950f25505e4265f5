"""Tell which new or uncertain populations of different queries are the same, by their features.

The reference's axes cannot tell: it lacks the very types whose markers would part them. So a population is
known by its *gains*: how far each feature rises over the nearest reference cells, less the batch effect.
"""

from dataclasses import replace

import numpy as np

from sgw import _store
from sgw._runtime.chunks import thinned
from sgw._settings import Settings
from sgw._workflows.features import CommonFeatures

CELLS_AVERAGED = 200
SAME_FROM = 0.5  # the cosine of two populations' gains; one type mostly has over 0.6, and two types under 0.4


def gain_distances(
    members: list[tuple[_store.Pairing, np.ndarray, np.ndarray]], settings: Settings
) -> np.ndarray | None:
    """Return populations x populations, under 1 where two are the same. None if no features were paired.

    A population is given as its pairing, its cells, and the first side's cells that are nearest to them.
    """
    pairings = list({id(pairing): pairing for pairing, _, _ in members}.values())
    if any(pairing.features is None or not pairing.first.is_first for pairing in pairings):
        return None
    features = CommonFeatures.of(pairings, settings)
    if features is None:
        return None

    def difference(pairing: _store.Pairing, cells: np.ndarray, partners: np.ndarray) -> np.ndarray:
        means = []
        for end, places in ((pairing.second, cells), (pairing.first, partners)):
            distinct, counts = np.unique(thinned(places, CELLS_AVERAGED), return_counts=True)
            values = features.read_common([replace(end.side, rows=end.side.rows[distinct])])
            means.append(values.T @ (counts / counts.sum()))
        return (means[0] - means[1]).astype(np.float32)

    shifts = {}
    for pairing in pairings:
        matched = thinned(np.flatnonzero(pairing.is_matched), CELLS_AVERAGED)
        if len(matched):
            shifts[id(pairing)] = difference(pairing, matched, pairing.best_matches(matched))
    gains = np.array([difference(*member) - shifts.get(id(member[0]), 0) for member in members]).clip(0)
    gains /= np.linalg.norm(gains, axis=1, keepdims=True) + 1e-12
    return np.maximum(1 - gains @ gains.T, 0) / (1 - SAME_FROM)
