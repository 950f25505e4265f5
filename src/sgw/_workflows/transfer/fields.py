"""The fields that `transfer` adds, in forms that .h5ad and .zarr can hold."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from sgw import _store
from sgw._input.checks import storable_name
from sgw._runtime.log import info

MAX_COLUMNS = 4_000  # HDF5 keeps a table's names in 64 KB, and a write that fails there ruins the file


@dataclass
class Fields:
    """A receiver's new fields, gathered so that none is written unless all can be."""

    receiver: AnnData
    key: str
    obs: dict[str, Any] = field(default_factory=dict)
    obsm: dict[str, Any] = field(default_factory=dict)
    uns: dict[str, Any] = field(default_factory=dict)  # None removes an earlier entry

    def name(self, source_name: Any) -> str:
        """Return what the field for a field of the source is called."""
        return transferred_name(source_name, self.key)

    def add_numbers(self, name: Any, values: Any, confidences: np.ndarray) -> None:
        """Add a column of `.obs` with its confidences."""
        self.obs[self.name(name)] = values
        self.obs[f"{self.name(name)}_confidence"] = confidences
        self.uns[f"{self.name(name)}_colors"] = None

    def add_labels(
        self, name: Any, labels: pd.Categorical, confidences: np.ndarray, colours: Mapping[Any, str]
    ) -> None:
        """Add labels without the empty categories, on which scanpy's tools fail."""
        labels = labels.remove_unused_categories()
        self.add_numbers(name, storable_labels(labels), confidences)
        if len(labels.categories) and all(label in colours for label in labels.categories):
            self.uns[f"{self.name(name)}_colors"] = np.array([colours[label] for label in labels.categories])

    def add_columns(self, values: np.ndarray, names: Iterable[Any]) -> None:
        """Add a column of `.obs` for each name."""
        self.obs |= dict(zip(make_index_unique(pd.Index(map(self.name, names))), values.T, strict=True))

    def add_matrix(self, name: Any, values: np.ndarray) -> None:
        """Add an array to `.obsm`."""
        self.obsm[self.name(name)] = values

    def add_table(self, name: Any, values: np.ndarray, columns: Iterable[Any], suffix: str = "") -> None:
        """Add a DataFrame to `.obsm` or, if it is too wide, an array and its columns' names."""
        added = self.name(name) + suffix
        cells = self.receiver.obs_names
        if values.shape[1] > MAX_COLUMNS:
            info(f"`.obsm[{added!r}]` is an array, and `.uns['{added}_columns']` names its columns")
            self.obsm[added] = values
            self.uns[f"{added}_columns"] = np.array(list(map(str, columns)), object)
            return
        # A column that has the name of the index is quoted, since anndata cannot write both.
        names = [f"'{column}'" if column == cells.name else column for column in map(storable_name, columns)]
        self.obsm[added] = pd.DataFrame(values, cells, make_index_unique(pd.Index(names)))
        self.uns[f"{added}_columns"] = None

    def check(self) -> None:
        """Refuse what would make the receiver unfit to be saved."""
        n_columns = len({*self.receiver.obs.columns, *self.obs})
        if self.obs and n_columns > MAX_COLUMNS:
            raise ValueError(
                f"`.obs` would have {n_columns:,} columns, and .h5ad can hold {MAX_COLUMNS:,}. Name fewer "
                '`genes`, or leave them out and pass `layer="X"` for all.'
            )

    def write(self) -> None:
        """Add everything to the receiver."""
        with _store.editing(self.receiver):
            for name, values in self.obs.items():
                self.receiver.obs[name] = values
            self.receiver.obsm.update(self.obsm)
            for name, entry in self.uns.items():
                self.receiver.uns.pop(name, None)
                if entry is not None:
                    self.receiver.uns[name] = entry


def transferred_name(source_name: Any, key: str) -> str:
    """Return the name that a field of the source gets in the target."""
    return storable_name(f"{source_name}_{key}")


def storable_labels(labels: pd.Categorical) -> pd.Categorical:
    """Spell out categories that files cannot hold, such as intervals, dates or a mixture of types."""
    categories = pd.Index(labels.categories.tolist(), tupleize_cols=False)
    if categories.dtype.kind not in "biuf":
        categories = make_index_unique(pd.Index(list(map(str, categories))))
    return pd.Categorical.from_codes(labels.codes, categories, ordered=labels.ordered)
