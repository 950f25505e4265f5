"""Score an alignment."""

from sgw.metrics._distortion import distortion
from sgw.metrics._foscttm import foscttm
from sgw.metrics._labels import label_accuracy

__all__ = ["distortion", "foscttm", "label_accuracy"]
