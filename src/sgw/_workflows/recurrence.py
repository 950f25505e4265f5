"""Tell which new or uncertain populations of different queries are the same, by their features.

The reference's axes cannot tell: it lacks the very types whose markers would part them. So a population is
known by its *gains*: how far each feature rises over the nearest reference cells, less the batch effect.
Negative gains count as 0, and two populations are compared by the cosine distance of their gains.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sgw import _store
from sgw._runtime.chunks import thinned
from sgw._settings import Settings
from sgw._workflows.features import CommonFeatures

N_CELLS_AVERAGED = 200  # in each mean
MIN_COSINE = 0.5  # of the gains, to be the same; one type mostly has over 0.6, and two types under 0.4


class LocatedPopulation(NamedTuple):
    """The cells of a population, and the first side's cell that is nearest to each."""

    pairing: _store.Pairing
    cells: np.ndarray
    partners: np.ndarray


def gain_distances(populations: list[LocatedPopulation], settings: Settings) -> np.ndarray | None:
    """Return populations x populations, under 1 where two are the same. None if no features were paired."""
    pairings = list({id(population.pairing): population.pairing for population in populations}.values())
    if any(pairing.features is None or not pairing.first.was_stored_first for pairing in pairings):
        return None
    features = CommonFeatures.of(pairings, settings)
    if features is None:
        return None

    def mean_difference(pairing: _store.Pairing, cells: np.ndarray, partners: np.ndarray) -> np.ndarray:
        means = []
        for end, indices in ((pairing.second, cells), (pairing.first, partners)):
            distinct, multiplicities = np.unique(thinned(indices, N_CELLS_AVERAGED), return_counts=True)
            values = features.read_common([replace(end.side, rows=end.side.rows[distinct])])
            means.append(values.T @ (multiplicities / multiplicities.sum()))
        return (means[0] - means[1]).astype(np.float32)

    batch_effects = {}
    for pairing in pairings:
        matched = thinned(np.flatnonzero(pairing.is_matched), N_CELLS_AVERAGED)
        if len(matched):
            batch_effects[id(pairing)] = mean_difference(pairing, matched, pairing.best_matches(matched))
    gains = np.array(
        [
            mean_difference(pairing, cells, partners) - batch_effects.get(id(pairing), 0)
            for pairing, cells, partners in populations
        ]
    ).clip(0)
    gains /= np.linalg.norm(gains, axis=1, keepdims=True) + 1e-12
    return np.maximum(1 - gains @ gains.T, 0) / (1 - MIN_COSINE)
