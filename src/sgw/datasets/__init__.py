"""Small data sets with known answers. None needs a network."""

from sgw.datasets._pbmc import pbmc_pair
from sgw.datasets._point_clouds import crosses, disks, shapes
from sgw.datasets._sections import tissue_sections
from sgw.datasets._trajectory import branching_trajectory

__all__ = ["branching_trajectory", "crosses", "disks", "pbmc_pair", "shapes", "tissue_sections"]
