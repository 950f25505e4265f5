"""Read an alignment back, for the cells as they now are."""

from sgw.get._cells import coupling, group_mass, matches
from sgw.get._overview import solutions, summary
from sgw.get._populations import populations, pseudobulk
from sgw.get._trends import trends
from sgw.get._unmatched import unmatched

__all__ = [
    "coupling",
    "group_mass",
    "matches",
    "populations",
    "pseudobulk",
    "solutions",
    "summary",
    "trends",
    "unmatched",
]
