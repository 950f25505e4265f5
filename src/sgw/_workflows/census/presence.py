"""Tell whether a side lacks a group: a small count is not enough for that."""

from dataclasses import dataclass, replace

from scipy.special import bdtr

from sgw._input.sides import FEWEST_CELLS
from sgw._settings import Settings
from sgw._workflows.census.counts import Tally


@dataclass(frozen=True)
class Presence:
    """The size of a group on both sides."""

    query: Tally
    reference: Tally
    risk: float  # of calling it lost by chance
    settings: Settings

    def is_lost(self, n_sure: float, share_matched: float, has_own_labels: bool) -> bool:
        """Judge by the query's cells that are surely of the group, and the reference's that have a match.

        A type that has only shrunk has sure cells, or still matches the reference's. With labels of its
        own, a query may just call it something else, so only the matches can tell.
        """
        if not self._is_depleted() or n_sure >= self._trace():
            return False
        return share_matched < 0.5 or (not has_own_labels and self.query.n_cells < self._trace())

    def between_conditions(self) -> str | None:
        """Return "lost" or "new" if one condition has only a trace of what most samples of the other have."""
        turned = replace(self, query=self.reference, reference=self.query)
        for verdict, sizes in (("lost", self), ("new", turned)):
            is_usual = len(sizes.reference.samples) > len(sizes.reference.sample_shares) / 2
            if is_usual and sizes._is_depleted() and sizes.query.n_cells < sizes._trace():
                return verdict
        return None

    def _query_total(self) -> float:
        """Return its counted cells or, if none has a label, all."""
        return self.query.total or self.query.size

    def _expected(self) -> float:
        return self.reference.share * self._query_total()

    def _trace(self) -> float:
        """Return the number of cells from which they are more than strays."""
        return max(FEWEST_CELLS, self.settings.stray_share * self._expected())

    def _is_depleted(self) -> bool:
        """Tell whether the query has a negligible part of the share, beyond chance by a binomial test."""
        query, reference = self.query, self.reference
        if not max(query.counted, query.n_cells) < self.settings.depleted_share * self._expected():
            return False
        n_query, n_both = round(query.counted), round(query.counted) + round(reference.counted)
        return bool(
            bdtr(n_query, n_both, self._query_total() / (self._query_total() + reference.total)) < self.risk
        )
