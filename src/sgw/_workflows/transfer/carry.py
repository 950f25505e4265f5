"""Weighted votes and means over a cell's matches."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from sgw._runtime.caching import cached_property
from sgw._runtime.csr import scaled_rows


@dataclass(frozen=True)
class Carrier:
    """Carries values from source cells to the target cells that they match."""

    weights: sparse.spmatrix  # target x source cells; CSR or CSC, since converting a large matrix is slow
    certainty: np.ndarray  # of each target cell, from 0 to 1: a factor on its confidences

    @cached_property
    def totals(self) -> np.ndarray:
        """Each cell's sum of weights, which is 0 if it is unmatched."""
        return self.weights @ np.ones(self.weights.shape[1])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average the finite values of each cell's matches; NaN if there are none."""
        is_finite = np.isfinite(values)
        totals = self.totals[:, None] if is_finite.all() else self.weights @ is_finite.astype(float)
        return self.weights @ np.where(is_finite, values, 0) / np.where(totals > 0, totals, np.nan)

    def mean_with_confidence(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return means, and confidences that fall as the matches spread or lack a value."""
        is_finite = np.isfinite(values)
        centre = values[is_finite].mean()
        spread = values[is_finite].std() or 1.0
        z_scores = (values - centre) / spread
        means, mean_squares, finite_share = self.mean(np.column_stack([z_scores, z_scores**2, is_finite])).T
        agreement = np.maximum(1 - np.sqrt(np.maximum(mean_squares - means**2, 0)), 0)
        means = np.clip(centre + spread * means, values[is_finite].min(), values[is_finite].max())
        return means, np.minimum(agreement * finite_share * self.certainty, 1)

    def votes(self, codes: np.ndarray, n_classes: int) -> sparse.csr_matrix:
        """Return the share of its weight that each cell's matches give to each class."""
        voters = np.flatnonzero(codes >= 0)
        one_hot = sparse.csr_matrix((np.ones(len(voters)), (voters, codes[voters])), (len(codes), n_classes))
        return scaled_rows(
            sparse.csr_matrix(self.weights @ one_hot), 1 / np.where(self.totals > 0, self.totals, 1)
        )

    def winners(self, votes: sparse.csr_matrix, labels: pd.Categorical) -> tuple[pd.Categorical, np.ndarray]:
        """Return each cell's leading category, and its share of the vote times the cell's certainty."""
        votes.sort_indices()
        row_lengths = np.diff(votes.indptr)
        has_votes = row_lengths > 0
        codes = np.full(len(row_lengths), -1)
        shares = np.full(len(row_lengths), np.nan)
        if has_votes.any():  # an argmax over the stored values of each row; the first class wins a tie
            row_starts = votes.indptr[:-1][has_votes]
            shares[has_votes] = np.maximum.reduceat(votes.data, row_starts)
            maxima = np.flatnonzero(votes.data == np.repeat(shares, row_lengths))
            codes[has_votes] = votes.indices[maxima[np.searchsorted(maxima, row_starts)]]
        return pd.Categorical.from_codes(codes, dtype=labels.dtype), np.minimum(shares * self.certainty, 1)
