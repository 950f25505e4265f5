"""Align partly overlapping single-cell data sets by supervised Gromov-Wasserstein transport."""

from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING

from sgw._runtime.warnings import AmbiguityWarning, ConvergenceWarning, SgwWarning

if TYPE_CHECKING:
    from sgw import datasets, get, metrics, ot, pl, pp, tl

__version__ = version("sgw")
__all__ = [
    "AmbiguityWarning",
    "ConvergenceWarning",
    "SgwWarning",
    "datasets",
    "get",
    "metrics",
    "ot",
    "pl",
    "pp",
    "tl",
]


def __getattr__(name: str) -> ModuleType:
    # Loaded on first use, so that `sgw.ot` never pulls in anndata, scanpy or matplotlib.
    if name in __all__:
        return import_module(f"sgw.{name}")
    raise AttributeError(f"module 'sgw' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
