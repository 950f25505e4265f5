"""Change an object without disturbing its user."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
from anndata import AnnData, ImplicitModificationWarning

from sgw._runtime.warnings import ignoring


@contextmanager
def quietly() -> Iterator[None]:
    """Silence what anndata says on every copy: the user has heard it, and it does no harm here."""
    with (
        ignoring(ImplicitModificationWarning),
        ignoring(UserWarning, "(Observation|Variable) names are not unique"),
    ):
        yield


@contextmanager
def editing(adata: AnnData) -> Iterator[None]:
    """Turn a view into an independent object before it is changed, as scanpy does."""
    with quietly():
        if adata.is_view:
            adata.obs = adata.obs.copy()
        yield


def drop_column(adata: AnnData, name: str) -> None:
    """Remove a column of `.obs`, if it is there. A lazy table can only lose it through its xarray."""
    if name in adata.obs.columns:
        del (adata.obs if isinstance(adata.obs, pd.DataFrame) else adata.obs.ds)[name]
