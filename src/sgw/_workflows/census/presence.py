"""Tell whether a side lacks a group: a small count is not enough for that.

The group must be depleted beyond chance, by a one-sided exact binomial test. If its shares were equal, then

    n_query ~ Binomial(n_query + n_reference, query_total / (query_total + reference_total))
"""

from dataclasses import dataclass, replace

from scipy.special import bdtr

from sgw._input.sides import MIN_CELLS
from sgw._settings import Settings
from sgw._workflows.census.counts import Tally


@dataclass(frozen=True)
class Presence:
    """The size of a group on both sides."""

    query: Tally
    reference: Tally
    alpha: float  # the level of the binomial test
    settings: Settings

    def is_lost(self, n_confident: float, share_matched: float, queries_keep_labels: bool) -> bool:
        """Judge by the query's confident cells of the group, and the share of the reference's that match.

        A type that has only shrunk has confident cells, or still matches the reference's. A query that keeps
        its labels may just call the type something else, so then only the matches can tell.
        """
        if not self._is_depleted() or n_confident >= self._stray_limit():
            return False
        return share_matched < 0.5 or (not queries_keep_labels and self.query.n_cells < self._stray_limit())

    def between_conditions(self) -> str | None:
        """Return "lost" or "new" if one condition has only strays of what most samples of the other have."""
        swapped = replace(self, query=self.reference, reference=self.query)
        for verdict, presence in (("lost", self), ("new", swapped)):
            is_in_most_samples = len(presence.reference.samples) > len(presence.reference.sample_shares) / 2
            is_only_strays = presence.query.n_cells < presence._stray_limit()
            if is_in_most_samples and presence._is_depleted() and is_only_strays:
                return verdict
        return None

    def _query_total(self) -> float:
        """Return the denominator of the query's shares or, if no cell has a label, its size."""
        return self.query.total or self.query.side_size

    def _n_expected(self) -> float:
        return self.reference.share * self._query_total()

    def _stray_limit(self) -> float:
        """Return the number of cells from which a group is more than a few strays."""
        return max(MIN_CELLS, self.settings.stray_share * self._n_expected())

    def _is_depleted(self) -> bool:
        """Tell whether the query has a negligible part of the share, beyond chance by a binomial test."""
        query, reference = self.query, self.reference
        if not max(query.n_voted, query.n_cells) < self.settings.depleted_share * self._n_expected():
            return False
        n_query = round(query.n_voted)
        n_both = n_query + round(reference.n_voted)
        chance_of_query = self._query_total() / (self._query_total() + reference.total)
        return bool(bdtr(n_query, n_both, chance_of_query) < self.alpha)
