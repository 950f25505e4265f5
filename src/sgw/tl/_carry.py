"""Weighted votes and means over a cell's matches."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse


@dataclass(frozen=True)
class Carrier:
    """Target cells x source cells weights. A row sums to 1, or is empty for an unmatched cell."""

    weights: sparse.csr_matrix
    certainty: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average the finite values of each cell's matches; NaN if there are none."""
        known = np.isfinite(values)
        totals = self.weights @ (known.astype(float) if not known.all() else np.ones((len(values), 1)))
        return self.weights @ np.where(known, values, 0) / np.where(totals > 0, totals, np.nan)

    def numbers(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return means, and confidences that fall as the matches spread or lack a value."""
        known = np.isfinite(values)
        centre, spread = values[known].mean(), values[known].std() or 1.0
        standard = (values - centre) / spread
        means, squares = self.mean(np.column_stack([standard, standard**2])).T
        agreement = np.maximum(1 - np.sqrt(np.maximum(squares - means**2, 0)), 0)
        means = np.clip(centre + spread * means, values[known].min(), values[known].max())
        return means, np.minimum(agreement * (self.weights @ known.astype(float)) * self.certainty, 1)

    def votes(self, labels: pd.Categorical) -> sparse.csr_matrix:
        """Return the weight that each cell's matches give to each category."""
        known = np.flatnonzero(labels.codes >= 0)
        shape = len(labels), len(labels.categories)
        return self.weights @ sparse.csr_matrix((np.ones(len(known)), (known, labels.codes[known])), shape)

    def winners(self, votes: sparse.csr_matrix, labels: pd.Categorical) -> tuple[pd.Categorical, np.ndarray]:
        """Return each cell's leading category, and its share of the vote times the cell's certainty."""
        votes.sort_indices()
        voted, lengths = votes.getnnz(axis=1) > 0, np.diff(votes.indptr)
        order = np.lexsort((-votes.data, np.repeat(np.arange(len(lengths)), lengths)))
        leading = order[votes.indptr[:-1][voted]]
        codes, shares = np.full(len(voted), -1), np.full(len(voted), np.nan)
        codes[voted], shares[voted] = votes.indices[leading], votes.data[leading]
        return pd.Categorical.from_codes(codes, dtype=labels.dtype), np.minimum(shares * self.certainty, 1)


def row_normalised(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    """Return a copy whose rows sum to 1; empty rows stay empty."""
    matrix = sparse.csr_matrix(matrix, dtype=float, copy=True)
    matrix.data /= np.repeat(matrix.sum(axis=1).A1, np.diff(matrix.indptr))
    return matrix
