"""The first steps of an alignment on their own, to inspect and to reuse."""

from sgw.pp._export import export_reference
from sgw.pp._link_peaks import link_peaks
from sgw.pp._reference import prepare_reference
from sgw.pp._steps import geodesics, landmarks

__all__ = ["export_reference", "geodesics", "landmarks", "link_peaks", "prepare_reference"]
