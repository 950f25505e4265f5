"""The first steps of an alignment on their own, to inspect and to reuse."""

from sgw.pp._reference import prepare_reference
from sgw.pp._steps import geodesics, landmarks

__all__ = ["geodesics", "landmarks", "prepare_reference"]
