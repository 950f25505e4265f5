"""Weighted votes and means over a cell's matches."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from sgw._runtime.caching import cached_property
from sgw._runtime.csr import scaled_rows


@dataclass(frozen=True)
class Carrier:
    """Target cells x source cells weights, by rows or by columns: turning a large matrix is slow."""

    weights: sparse.spmatrix
    certainty: np.ndarray

    @cached_property
    def totals(self) -> np.ndarray:
        """Each cell's sum of weights, which is 0 if it is unmatched."""
        return self.weights @ np.ones(self.weights.shape[1])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average the finite values of each cell's matches; NaN if there are none."""
        known = np.isfinite(values)
        totals = self.totals[:, None] if known.all() else self.weights @ known.astype(float)
        return self.weights @ np.where(known, values, 0) / np.where(totals > 0, totals, np.nan)

    def numbers(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return means, and confidences that fall as the matches spread or lack a value."""
        known = np.isfinite(values)
        centre, spread = values[known].mean(), values[known].std() or 1.0
        standard = (values - centre) / spread
        means, squares, share = self.mean(np.column_stack([standard, standard**2, known])).T
        agreement = np.maximum(1 - np.sqrt(np.maximum(squares - means**2, 0)), 0)
        means = np.clip(centre + spread * means, values[known].min(), values[known].max())
        return means, np.minimum(agreement * share * self.certainty, 1)

    def votes(self, codes: np.ndarray, n_classes: int) -> sparse.csr_matrix:
        """Return the share of its weight that each cell's matches give to each class."""
        known = np.flatnonzero(codes >= 0)
        members = sparse.csr_matrix((np.ones(len(known)), (known, codes[known])), (len(codes), n_classes))
        return scaled_rows(
            sparse.csr_matrix(self.weights @ members), 1 / np.where(self.totals > 0, self.totals, 1)
        )

    def winners(self, votes: sparse.csr_matrix, labels: pd.Categorical) -> tuple[pd.Categorical, np.ndarray]:
        """Return each cell's leading category, and its share of the vote times the cell's certainty."""
        votes.sort_indices()
        lengths = np.diff(votes.indptr)
        voted, codes, shares = lengths > 0, np.full(len(lengths), -1), np.full(len(lengths), np.nan)
        if voted.any():
            shares[voted] = np.maximum.reduceat(votes.data, votes.indptr[:-1][voted])
            leading = np.flatnonzero(votes.data == np.repeat(shares, lengths))
            codes[voted] = votes.indices[leading[np.searchsorted(leading, votes.indptr[:-1][voted])]]
        return pd.Categorical.from_codes(codes, dtype=labels.dtype), np.minimum(shares * self.certainty, 1)
