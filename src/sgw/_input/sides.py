"""The sets of cells to align: two objects, or the batches of one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw._input import checks

MIN_CELLS = 4  # that a side needs to have a shape

Queries = AnnData | Sequence[AnnData] | Mapping[str, AnnData]


@dataclass(frozen=True)
class Side:
    """Some rows of an object."""

    adata: AnnData
    rows: np.ndarray
    argument: str  # how the user passed the object
    batch: str | None = None
    embedded: np.ndarray | None = None  # see `usable`; known once it has points

    @property
    def title(self) -> str:
        """The side's name in messages."""
        return f"`{self.argument}`" if self.batch is None else f"batch {self.batch!r}"

    @property
    def name(self) -> str:
        """The side's name in tables and plots. A batch of one of several queries names both."""
        if self.batch is None:
            return short_name(self.argument)
        return f"{short_name(self.argument)}: {self.batch}" if "[" in self.argument else self.batch

    @property
    def usable(self) -> np.ndarray:
        """For each point, the position of its cell among `rows`: unsorted, and without empty cells."""
        return np.arange(len(self.rows)) if self.embedded is None else self.embedded

    def column(self, key: Any, argument: str) -> pd.Series:
        """Return the side's rows of a column of `.obs`."""
        return checks.column(self.adata, key, argument, self.argument).iloc[self.rows]


def whole(adata: Any, argument: str) -> Side:
    """Return all cells of an object as one side."""
    return large_enough(Side(checks.annotated_data(adata, argument), np.arange(adata.n_obs), argument))


def is_many(objects: Any) -> bool:
    """Tell several objects from one."""
    return isinstance(objects, list | tuple | Mapping)


def named(objects: Any, argument: str) -> dict[str, AnnData]:
    """Return one object, or each of a list or a dictionary, under what messages call it."""
    if not is_many(objects):
        return {argument: checks.annotated_data(objects, argument)}
    if isinstance(objects, Mapping):
        keys = (key.item() if isinstance(key, np.generic) else key for key in objects)
        names: list[str] = [_Entry.of(argument, key) for key in keys]
    else:
        names = [f"{argument}[{index}]" for index in range(len(objects))]
    adatas = list(objects.values() if isinstance(objects, Mapping) else objects)
    if not adatas or len(set(map(id, adatas))) < len(adatas):
        raise ValueError(f"`{argument}` is empty, or holds an object twice. Pass each query once.")
    if len(set(map(short_name, names))) < len(names):
        raise ValueError(f"`{argument}` has two keys that are spelled alike. Rename one.")
    return {name: checks.annotated_data(adata, name) for name, adata in zip(names, adatas, strict=True)}


class _Entry(str):
    """What messages call an entry of a dictionary. It keeps the key, which a `repr` can obscure."""

    key: str

    @classmethod
    def of(cls, argument: str, key: Any) -> Self:
        entry = cls(f"{argument}[{key!r}]")
        entry.key = ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
        return entry


def short_name(argument: str) -> str:
    """Return the key of a dictionary's entry, or else the argument."""
    return argument.key if isinstance(argument, _Entry) else argument


def read_sides(adata1: Any, adata2: Any, batch_key: str | None, reference: Any) -> list[Side]:
    """Return the sides, the reference first."""
    checks.annotated_data(adata1, "adata1")
    if adata2 is None and batch_key is None:
        raise ValueError("Pass either a second object as `adata2`, or one object and its `batch_key`.")
    if batch_key is None:
        if reference is not None:
            raise ValueError("`reference` names a batch. Pass `batch_key` too, or leave it out.")
        if adata1 is adata2:
            raise ValueError("`adata1` and `adata2` are the same object. Pass `batch_key`, or a copy of it.")
        return [whole(adata1, "adata1"), whole(adata2, "adata2")]

    sides = batches_of(adata1, batch_key, "adata1")
    names = [side.batch for side in sides]
    if len(sides) < 2:
        raise ValueError(
            f"`batch_key`: column {batch_key!r} holds {len(sides)} batch. Pass one with two or more."
        )
    first_name = names[0]
    if reference is not None:
        first_name = checks.existing(str(reference), names, "reference", f"adata1.obs[{batch_key!r}]")
    sides.sort(key=lambda side: side.batch != first_name)
    return sides if reference is None else [large_enough(sides[0]), *sides[1:]]


def samples_of(adata: Any, batch_key: str | None, argument: str) -> list[Side]:
    """Return an object whole or, given a column, batch by batch."""
    side = whole(adata, argument)
    return [side] if batch_key is None else batches_of(adata, batch_key, argument)


def batches_of(adata: AnnData, batch_key: str, argument: str) -> list[Side]:
    """Return a side for each batch, in the order of the categories."""
    batches = checks.column(adata, batch_key, "batch_key", argument).astype("category")
    if batches.isna().any():
        raise ValueError(
            f"`batch_key`: {batches.isna().sum()} cells have no batch. Drop them or give them one."
        )
    batches = batches.cat.remove_unused_categories()
    codes = batches.cat.codes.to_numpy()
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return [
        Side(adata, batch_rows, argument, str(name))
        for batch_rows, name in zip(rows, batches.cat.categories, strict=False)
    ]


def by_size(batches: list[Side]) -> np.ndarray:
    """Order batches from the largest to the smallest, so that their names and given order do not matter."""
    names = np.asarray(batches[0].adata.obs_names, object)
    n_batches_of_size = Counter(len(batch.rows) for batch in batches)

    def rank(index: int) -> tuple[int, str]:
        rows = batches[index].rows
        is_tied = n_batches_of_size[len(rows)] > 1  # the least cell name then decides
        return -len(rows), min(map(str, names[rows])) if is_tied else ""

    return np.array(sorted(range(len(batches)), key=rank))


def large_enough(side: Side) -> Side:
    """Return the side, if it has cells enough to have a shape."""
    if len(side.rows) < MIN_CELLS:
        size = f"has only {len(side.rows)} cells" if len(side.rows) else "is empty: it has no cells"
        raise ValueError(f"{side.title} {size}. Pass at least {MIN_CELLS}; check the filter that made it.")
    return side
