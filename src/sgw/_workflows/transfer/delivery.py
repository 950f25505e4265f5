"""Everything that one object receives, from however many pairings."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw import _store
from sgw._runtime.caching import cached_property
from sgw._runtime.csr import by_rows, placed, scaled_rows
from sgw._settings import Settings
from sgw._workflows.populations import guesses
from sgw._workflows.transfer.carry import Carrier
from sgw._workflows.transfer.classify import calibrated, fair_votes


@dataclass(frozen=True)
class Delivery:
    """Pairings from the sides of one object to those of one object, which may be the same."""

    pairings: list[_store.Pairing]
    keeps: np.ndarray | None = None  # within one object, the cells that keep their own value

    @classmethod
    def within(cls, pairings: list[_store.Pairing], has_value: np.ndarray) -> Self:
        """Let the reference's cells keep their value or, lacking one, get their matches'."""
        first, keeps = pairings[0].first, np.zeros(len(has_value), bool)
        rows = np.append(first.side.rows, first.bystanders)
        keeps[rows] = has_value[rows]
        # If the reference has no values, nothing could replace the other cells', so they keep theirs.
        keeps = keeps if keeps.any() else has_value
        return cls(
            pairings if keeps[rows].all() else pairings + [pairing.turned() for pairing in pairings], keeps
        )

    @property
    def receiver(self) -> AnnData:
        """The object that gets the values."""
        return self.pairings[0].second.side.adata

    @cached_property
    def carrier(self) -> Carrier:
        """The weights of each cell's matches."""
        certainty = np.zeros(self.receiver.n_obs)
        for end in (pairing.second for pairing in self.pairings):
            certainty[end.side.rows] = np.maximum(certainty[end.side.rows], end.certainty)
        weights = self._summed([pairing.plan.T for pairing in self.pairings])
        if self.keeps is None:
            return Carrier(weights, certainty)
        weights = scaled_rows(weights, ~self.keeps) + sparse.diags(1.0 * self.keeps)
        return Carrier(weights, np.where(self.keeps, 1, certainty))

    def guessing(self) -> Carrier:
        """Return a carrier in which an unmatched cell's nearest source cells serve as its matches."""
        guessed = scaled_rows(
            self._summed([guesses(pairing) for pairing in self.pairings]), self.carrier.totals == 0
        )
        certainty = np.minimum(self.carrier.certainty, np.where(self.carrier.totals == 0, 0.5, 1))
        return Carrier(self.carrier.weights + guessed, certainty)

    def labelled(
        self, labels: pd.Categorical, settings: Settings | None, guess: bool = False
    ) -> tuple[pd.Categorical, np.ndarray, sparse.csr_matrix]:
        """Return each cell's label, its confidence, and the votes: fair or, without `settings`, plain."""
        carrier, ballot = self.carrier, (labels.codes, len(labels.categories))
        votes = carrier.votes(*ballot) if settings is None else self._fair_votes(*ballot, settings)
        if guess:
            carrier = self.guessing()
            votes = votes + scaled_rows(carrier.votes(*ballot), self.carrier.totals == 0)
        given, confidences = carrier.winners(votes, labels)
        return given, confidences if settings is None else calibrated(confidences, self.pairings[0]), votes

    def _fair_votes(self, codes: np.ndarray, n_classes: int, settings: Settings) -> sparse.csr_matrix:
        """Return cells x classes by the balanced vote, weighting each pairing by the cell's mass in it."""
        shape, totals = (self.receiver.n_obs, n_classes), np.maximum(self.carrier.totals, 1e-300)
        votes = sparse.csr_matrix(shape)
        for pairing in self.pairings:
            rows = pairing.second.side.rows
            found = fair_votes(pairing, codes[pairing.first.side.rows], n_classes, settings)
            if len(self.pairings) > 1:
                found = scaled_rows(found, pairing.plan.sum(axis=0).A1 / totals[rows])
            votes = votes + placed(found, rows, np.arange(n_classes), shape)
        if self.keeps is not None:
            kept_votes = by_rows(np.maximum(codes, 0)[:, None], 1, n_classes)
            votes = scaled_rows(votes, ~self.keeps) + scaled_rows(kept_votes, self.keeps)
        return votes

    def _summed(self, blocks: list[sparse.spmatrix]) -> sparse.spmatrix:
        """Put each pairing's second x first sides at the rows of their objects, and add them up."""
        shape, parts = (self.receiver.n_obs, self.pairings[0].first.side.adata.n_obs), []
        for pairing, block in zip(self.pairings, blocks, strict=True):
            parts.append(
                block
                if block.shape == shape
                else placed(block.tocsr(), pairing.second.side.rows, pairing.first.side.rows, shape)
            )
        while len(parts) > 1:  # summed in pairs, to avoid a cost quadratic in the number of samples
            parts = [sum(parts[index + 1 : index + 2], parts[index]) for index in range(0, len(parts), 2)]
        return parts[0]
