"""Plots. Each leaves the objects as they were."""

from sgw.pl._alignment import alignment
from sgw.pl._diagnostics import convergence, distances, rho_path
from sgw.pl._group_mass import group_mass
from sgw.pl._overlay import overlay
from sgw.pl._populations import populations
from sgw.pl._regions import landmarks, matched
from sgw.pl._report import report
from sgw.pl._transfer import transfer
from sgw.pl._trends import trends
from sgw.pl._unmatched import unmatched

__all__ = [
    "alignment",
    "convergence",
    "distances",
    "group_mass",
    "landmarks",
    "matched",
    "overlay",
    "populations",
    "report",
    "rho_path",
    "transfer",
    "trends",
    "unmatched",
]
