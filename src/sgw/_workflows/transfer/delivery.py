"""Everything that one object receives, from however many pairings."""

from dataclasses import dataclass
from typing import NamedTuple, Self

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
from sgw._workflows.transfer.classify import calibrated, class_balanced_votes

MAX_GUESS_CERTAINTY = 0.5  # caps the confidence of a value that an unmatched cell is given


class Labelling(NamedTuple):
    """The labels that an object's cells receive."""

    labels: pd.Categorical
    confidences: np.ndarray
    votes: sparse.csr_matrix  # cells x classes


@dataclass(frozen=True)
class Delivery:
    """Pairings from the sides of one object to those of one object, which may be the same."""

    pairings: list[_store.Pairing]
    keeps_value: np.ndarray | None = None  # within one object, the cells that keep their own value

    @classmethod
    def within(cls, pairings: list[_store.Pairing], has_value: np.ndarray) -> Self:
        """Let the reference's cells keep their value or, lacking one, get their matches'."""
        first = pairings[0].first
        reference_rows = np.append(first.side.rows, first.bystanders)
        keeps_value = np.zeros(len(has_value), bool)
        keeps_value[reference_rows] = has_value[reference_rows]
        if not keeps_value.any():  # nothing could replace the other cells' values, so they keep them
            keeps_value = has_value
        if not keeps_value[reference_rows].all():  # the reference receives too
            pairings = pairings + [pairing.turned() for pairing in pairings]
        return cls(pairings, keeps_value)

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
        if self.keeps_value is None:
            return Carrier(weights, certainty)
        weights = scaled_rows(weights, ~self.keeps_value) + sparse.diags(1.0 * self.keeps_value)
        return Carrier(weights, np.where(self.keeps_value, 1, certainty))

    def guessing(self) -> Carrier:
        """Return a carrier in which an unmatched cell's nearest source cells serve as its matches."""
        guessed = self._summed([guesses(pairing) for pairing in self.pairings])
        is_unmatched = self.carrier.totals == 0
        guessed = scaled_rows(guessed, is_unmatched)
        certainty = np.minimum(self.carrier.certainty, np.where(is_unmatched, MAX_GUESS_CERTAINTY, 1))
        return Carrier(self.carrier.weights + guessed, certainty)

    def vote(self, source_labels: pd.Categorical, settings: Settings | None, guess: bool) -> Labelling:
        """Label the receiver's cells by the class-balanced vote or, without `settings`, by the plain one."""
        carrier = self.carrier
        codes, n_classes = source_labels.codes, len(source_labels.categories)
        if settings is None:
            votes = carrier.votes(codes, n_classes)
        else:
            votes = self._fair_votes(codes, n_classes, settings)
        if guess:
            carrier = self.guessing()
            votes = votes + scaled_rows(carrier.votes(codes, n_classes), self.carrier.totals == 0)
        labels, confidences = carrier.winners(votes, source_labels)
        if settings is not None:
            confidences = calibrated(confidences, self.pairings[0])
        return Labelling(labels, confidences, votes)

    def _fair_votes(self, codes: np.ndarray, n_classes: int, settings: Settings) -> sparse.csr_matrix:
        """Return cells x classes by the balanced vote, weighting each pairing by the cell's mass in it."""
        shape = self.receiver.n_obs, n_classes
        totals = np.maximum(self.carrier.totals, 1e-300)
        votes = sparse.csr_matrix(shape)
        for pairing in self.pairings:
            rows = pairing.second.side.rows
            side_votes = class_balanced_votes(pairing, codes[pairing.first.side.rows], n_classes, settings)
            if len(self.pairings) > 1:
                side_votes = scaled_rows(side_votes, pairing.plan.sum(axis=0).A1 / totals[rows])
            votes = votes + placed(side_votes, rows, np.arange(n_classes), shape)
        if self.keeps_value is not None:
            one_hot = by_rows(np.maximum(codes, 0)[:, None], 1, n_classes)
            votes = scaled_rows(votes, ~self.keeps_value) + scaled_rows(one_hot, self.keeps_value)
        return votes

    def _summed(self, blocks: list[sparse.spmatrix]) -> sparse.spmatrix:
        """Put each pairing's second x first sides at the rows of their objects, and add them up."""
        shape = self.receiver.n_obs, self.pairings[0].first.side.adata.n_obs
        terms = []
        for pairing, block in zip(self.pairings, blocks, strict=True):
            rows, columns = pairing.second.side.rows, pairing.first.side.rows
            terms.append(block if block.shape == shape else placed(block.tocsr(), rows, columns, shape))
        while len(terms) > 1:  # summed in pairs, to avoid a cost quadratic in the number of samples
            terms = [sum(terms[index + 1 : index + 2], terms[index]) for index in range(0, len(terms), 2)]
        return terms[0]
