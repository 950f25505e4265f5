"""The sets of cells to align: two objects, or the batches of one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw._input import checks

FEWEST_CELLS = 4


@dataclass(frozen=True)
class Side:
    """Some rows of an object."""

    adata: AnnData
    rows: np.ndarray
    argument: str  # how the user passed the object
    batch: str | None = None
    empty: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # among `rows`; known once embedded

    @property
    def title(self) -> str:
        """What messages call it."""
        return f"`{self.argument}`" if self.batch is None else f"batch {self.batch!r}"

    @property
    def usable(self) -> np.ndarray:
        """The positions among `rows` of the cells that have a point."""
        return np.delete(np.arange(len(self.rows)), self.empty)

    def column(self, key: Any, argument: str) -> pd.Series:
        """Return its part of a column of `.obs`."""
        return checks.column(self.adata, key, argument, self.argument).iloc[self.rows]


def whole(adata: Any, argument: str) -> Side:
    """Return all cells of an object as one side."""
    return _large_enough(Side(checks.annotated_data(adata, argument), np.arange(adata.n_obs), argument))


def read_sides(adata1: Any, adata2: Any, batch_key: str | None, reference: Any) -> list[Side]:
    """Return the sides, the reference first."""
    checks.annotated_data(adata1, "adata1")
    if (adata2 is None) == (batch_key is None):
        raise ValueError("Pass either a second object as `adata2`, or one object and its `batch_key`.")
    if batch_key is None:
        if reference is not None:
            raise ValueError("`reference` names a batch. Pass `batch_key` too, or leave it out.")
        if adata1 is adata2:
            raise ValueError("`adata1` and `adata2` are the same object. Pass `batch_key`, or a copy of it.")
        return [whole(adata1, "adata1"), whole(adata2, "adata2")]

    batches = checks.column(adata1, batch_key, "batch_key", "adata1").astype("category")
    if batches.isna().any():
        raise ValueError(
            f"`batch_key`: {batches.isna().sum()} cells have no batch. Drop them or give them one."
        )
    batches = batches.cat.remove_unused_categories()
    names = [str(name) for name in batches.cat.categories]
    if len(names) < 2:
        raise ValueError(
            f"`batch_key`: column {batch_key!r} holds {len(names)} batch. Pass one with two or more."
        )
    first = names[0]
    if reference is not None:
        first = checks.existing(str(reference), names, "reference", f"adata1.obs[{batch_key!r}]")
    codes = batches.cat.codes.to_numpy()
    return [
        _large_enough(Side(adata1, np.flatnonzero(codes == names.index(name)), "adata1", name))
        for name in sorted(names, key=lambda name: name != first)
    ]


def _large_enough(side: Side) -> Side:
    if len(side.rows) < FEWEST_CELLS:
        size = f"has only {len(side.rows)} cells" if len(side.rows) else "is empty: it has no cells"
        raise ValueError(f"{side.title} {size}. Pass at least {FEWEST_CELLS}; check the filter that made it.")
    return side
