"""Plots. Each draws into one Matplotlib axes and leaves the objects as they were."""

from sgw.pl._alignment import alignment
from sgw.pl._comparison import group_mass, transfer
from sgw.pl._diagnostics import convergence, distances, rho_path
from sgw.pl._regions import landmarks, matched

__all__ = [
    "alignment",
    "convergence",
    "distances",
    "group_mass",
    "landmarks",
    "matched",
    "rho_path",
    "transfer",
]
