"""Regress the linked features on a side's own components.

    value of link g in a cell = intercept[g] + point · slopes[:, g] + noise

One cell's value of a faint link is nearly all noise. The slopes, or loadings, rest on all cells.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from sgw._input.expression import Expression
from sgw._input.links import Links
from sgw._runtime.caching import cached_property
from sgw._settings import Settings


@dataclass(frozen=True)
class MergedLinks:
    """One side's links, with those that have the same partner averaged into one, as a gene's peaks are."""

    columns: np.ndarray  # the side's linked features
    averaging: sparse.csr_matrix  # those features x merged links
    deviations: np.ndarray  # the standard deviation of each merged link among the side's cells
    weights: np.ndarray  # the user's, at most 1; the same on every side

    def standard_means(self, expression: Expression) -> np.ndarray:
        """Return the side's mean of each link, in standard deviations."""
        return expression.moments[0][self.columns] @ self.averaging / self.deviations


def merge_links(expressions: list[Expression], links: Links, settings: Settings) -> list[MergedLinks]:
    """Merge the links that vary on every side, so that column for column the sides mean the same."""
    variances = np.array(
        [side.moments[1][columns] for side, columns in zip(expressions, links.columns, strict=True)]
    )
    varies = variances.min(axis=0) > 0
    links = links.among(varies)
    variances = variances[:, varies]
    # Links are grouped by the column of the table with fewer distinct features: the genes, not the peaks.
    n_distinct = [len(np.unique(columns)) for columns in links.columns[:2]]
    if min(n_distinct) < 2:
        raise ValueError(
            "The linked features do not vary on every side, or are all linked to one. Pass other `links`, or "
            "align by geometry alone with `shared_features=False` and no `links`."
        )
    is_grouped_by_first = n_distinct[0] <= n_distinct[1]
    group_of_link = np.unique(links.columns[0 if is_grouped_by_first else 1], return_inverse=True)[1]
    strengths = np.abs(links.factors)
    shares = strengths / np.bincount(group_of_link, strengths)[group_of_link]  # of its group
    weights = np.bincount(group_of_link, shares * strengths)

    merged = []
    for index, columns in enumerate(links.columns):
        # The variances are damped: at unit variance, a seldom detected feature would be all noise.
        deviations = np.sqrt(variances[index] + settings.link_damping * variances[index].mean())
        group_deviations = np.bincount(group_of_link, shares * deviations)
        entries = shares * group_deviations[group_of_link] / deviations
        is_averaged = (index > 0) == is_grouped_by_first  # this side has the peaks, not the genes
        if is_averaged:
            entries *= np.sign(links.factors)
            # An average of independent features varies less than each of them.
            group_deviations *= np.sqrt(np.bincount(group_of_link, shares**2))
        features, rows = np.unique(columns, return_inverse=True)
        averaging = sparse.csr_matrix((entries, (rows, group_of_link)), (len(features), len(weights)))
        merged.append(MergedLinks(features, averaging, group_deviations, weights / weights.max()))
    return merged


@dataclass(frozen=True)
class Loadings:
    """The regression of each merged link on a side's points, in standard deviations of the link."""

    coefficients: np.ndarray  # (1 + components) x links; the first row holds the intercepts
    links: MergedLinks

    @classmethod
    def fitted(cls, points: np.ndarray, values: sparse.csr_matrix, links: MergedLinks) -> Self:
        """Fit by least squares, given some cells' points and all of their features."""
        design = np.column_stack([np.ones(len(points)), points])
        pseudoinverse = np.linalg.pinv(design, rcond=1e-5).astype(np.float32)
        feature_coefficients = (values.T @ pseudoinverse.T)[links.columns]
        return cls((links.averaging.T @ feature_coefficients).T / links.deviations, links)

    @cached_property
    def centred(self) -> np.ndarray:
        """The coefficients less their mean over the links, and weighted.

        The cosine of two profiles that these predict is their weighted correlation over the links.
        """
        weights = self.links.weights
        means = np.average(self.coefficients, axis=1, weights=weights)
        return (self.coefficients - means[:, None]) * np.sqrt(weights)

    @property
    def centred_slopes(self) -> np.ndarray:
        """Components x links, centred and weighted."""
        return self.centred[1:]
