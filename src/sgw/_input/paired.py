"""The features that mean the same on every side."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw._input.features import Features


@dataclass(frozen=True)
class PairedFeatures:
    """Each list has an entry for each side, and each array one for each feature."""

    sources: list[str]  # see `Features.source`
    columns: list[np.ndarray]
    names: list[np.ndarray]  # the `var_names` at those columns
    is_padding: list[np.ndarray]  # whether the side holds the feature, but never measured it

    @classmethod
    def of(cls, tables: list[Features], columns: list[np.ndarray], is_padding: np.ndarray) -> Self:
        """Keep the pairs that are one to one. `is_padding` is sides x pairs."""
        is_one_to_one = np.all(
            [np.bincount(side_columns)[side_columns] == 1 for side_columns in columns], axis=0
        )
        columns = [side_columns[is_one_to_one].astype(np.int32) for side_columns in columns]
        names: dict[str, np.ndarray] = {}  # by table: the batches of an object share one array
        for table, side_columns in zip(tables, columns, strict=True):
            if table.var_name not in names:
                names[table.var_name] = np.array(list(map(str, table.var.index[side_columns])), object)
        return cls(
            [table.source for table in tables],
            columns,
            [names[table.var_name] for table in tables],
            list(is_padding[:, is_one_to_one]),
        )

    def among(self, *sides: int) -> Self:
        """Return the features of some sides, in that order."""
        return type(self)(*([values[side] for side in sides] for values in vars(self).values()))

    def with_pool(self) -> Self:
        """Add a first side for the pool of all batches. It has measured only what every batch has."""
        pooled = self.among(0, *range(len(self.sources)))
        pooled.is_padding[0] = np.any(self.is_padding, axis=0)
        return pooled
