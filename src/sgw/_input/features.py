"""Choose among an object's `.X`, its layers and its `.raw`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from sgw._input import checks
from sgw._input.matrix import Matrix
from sgw._input.objects import computed, has_raw, table_in_memory
from sgw._input.peaks import TYPE_COLUMNS
from sgw._input.sides import Side
from sgw._runtime.log import info

CELLS_PEEKED = 200  # the first cells, which tell what kind of values a matrix holds
# Parts of the usual names of unscaled layers, the best first.
UNSCALED_LAYER_HINTS = "count", "umi", "raw", "log", "norm", "data"


@dataclass(frozen=True)
class Features:
    """A matrix of measurements, and the table that describes its columns."""

    matrix: Matrix
    var: pd.DataFrame
    var_name: str  # what messages call the table
    source: str  # where the matrix is in its object: "X", "raw" or "layers/<name>"

    @classmethod
    def of(cls, side: Side, layer: str | None) -> "Features":
        """Return a layer or `.X`; failing that, `.raw` or the layer likeliest to hold unscaled values."""
        if layer is None and not Matrix.has_x(side) and (other := next(other_matrices(side), None)):
            info(f"`{side.argument}.X` is empty: using `{other.matrix.name}`")
            return other
        matrix = Matrix.of_features(side, layer)
        var = table_in_memory(side.adata.var)
        return cls(matrix, var, f"{side.argument}.var", "X" if layer is None else f"layers/{layer}")

    @classmethod
    def at(cls, side: Side, source: str) -> "Features | None":
        """Return the matrix at a `source`, if the object still has it."""
        if source == "raw":
            return cls.of_raw(side) if has_raw(side.adata) else None
        if source == "X":
            return cls.of(side, None) if Matrix.has_x(side) else None
        layer = source.removeprefix("layers/")
        return cls.of(side, layer) if layer in side.adata.layers and side.adata.n_vars else None

    @classmethod
    def of_raw(cls, side: Side) -> Self:
        """Return `.raw`."""
        if not has_raw(side.adata):
            raise ValueError(f"`use_raw` is True, but `{side.argument}` has no `.raw`. Leave `use_raw` out.")
        matrix = Matrix.checked(side.adata.raw.X, side, f"{side.argument}.raw.X")
        return cls(matrix, table_in_memory(side.adata.raw.var), f"{side.argument}.raw.var", "raw")

    def among(self, rows: np.ndarray) -> Self:
        """Return the same features for other rows of the object."""
        return replace(self, matrix=replace(self.matrix, rows=rows))

    @property
    def is_gene(self) -> np.ndarray | None:
        """Mark the genes, if features of other types share the matrix, as in Cell Ranger's files."""
        for column in self.var.columns.intersection(TYPE_COLUMNS):
            is_gene = (self.var[column].astype(str).str.lower() == "gene expression").to_numpy()
            if is_gene.any() and not is_gene.all():
                return is_gene
        return None

    @property
    def holds_counts(self) -> bool:
        """Whether the first cells' values are all whole numbers, and none is negative."""
        values = self._first_values()
        return not ((values < 0).any() or (values % 1 > 0).any())

    @property
    def is_centred(self) -> bool:
        """Whether many of the first cells' values are negative, as after scaling."""
        n_values = min(CELLS_PEEKED, self.matrix.data.shape[0]) * self.matrix.shape[1]
        return bool((self._first_values() < 0).sum() > n_values / 4)

    def _first_values(self) -> np.ndarray:
        values = computed(self.matrix.data[:CELLS_PEEKED])
        return np.asarray(values.data if sparse.issparse(values) else values)


def check_use_raw(use_raw: Any, layer: Any) -> None:
    """Refuse anything but True, False or None, and `.raw` together with a layer."""
    if use_raw is not None and not isinstance(use_raw, bool | np.bool_):
        raise TypeError(f"`use_raw` is {use_raw!r}. Pass True, False or None.")
    if use_raw and layer is not None:
        raise ValueError("`.raw` has no layers. Pass `use_raw=True` or `layer`, but not both.")


class _Request(NamedTuple):
    """What a side asks of its object. Batches that ask the same share one answer."""

    argument: str
    key: str | None  # of `use_rep`
    layer: str | None


def choose_features(
    sides: list[Side], keys: list[Any], layers: list[Any], use_raw: Any
) -> dict[int, Features]:
    """Choose the measurements of each side that has no embedding: once for all batches of an object."""
    check_use_raw(use_raw, next(filter(None, layers), None))
    requests = {
        index: _Request(sides[index].argument, key, layers[index])
        for index, key in enumerate(keys)
        if key in (None, "X")
    }
    side_of = {request: sides[index] for index, request in requests.items()}
    answers, unscaled = {}, {}
    for request, side in side_of.items():
        answers[request] = Features.of_raw(side) if use_raw else Features.of(side, request.layer)
        is_default = use_raw is None and request.key is None and request.layer is None
        if is_default and (other := _unscaled_instead(side)):
            unscaled[request] = other
    # Two sides that were treated alike compare better, so none is replaced if another must stay scaled.
    staying = [features for request, features in answers.items() if request not in unscaled]
    if unscaled and not any(features.is_centred for features in staying):
        for request, other in unscaled.items():
            scaled_name = answers[request].matrix.name
            info(f"`{scaled_name}` is scaled or holds residuals: using `{other.matrix.name}`")
        answers |= unscaled
    return {index: answers[request].among(sides[index].rows) for index, request in requests.items()}


def _unscaled_instead(side: Side) -> Features | None:
    """Return `.raw` or a layer if `.X` is scaled and that is not."""
    others = list(other_matrices(side))
    if others and Matrix.has_x(side) and Features.of(side, None).is_centred:
        return next((other for other in others if not other.is_centred), None)
    return None


def has_features(side: Side) -> bool:
    """Tell whether the object holds any measurements that `choose_features` finds by itself."""
    return Matrix.has_x(side) or any(other_matrices(side))


def other_matrices(side: Side) -> Iterator[Features]:
    """Yield `.raw` and the layers that may hold unscaled values, the likeliest first."""
    if has_raw(side.adata):
        yield Features.of_raw(side)
    names = [name for name in side.adata.layers if name is not None]
    likely_names = [name for hint in UNSCALED_LAYER_HINTS for name in names if hint in name.lower()]
    for name in dict.fromkeys(likely_names):
        yield Features.of(side, name)


def features_with_genes(side: Side, genes: list[Any], layer: str | None, use_raw: bool | None) -> Features:
    """Return what was asked for or, by default, `.X` unless it is scaled or lacks a gene that `.raw` has."""
    check_use_raw(use_raw, layer)
    if use_raw is None and layer is None and has_raw(side.adata):
        raw = Features.of_raw(side)
        are_in_raw = set(genes) <= set(raw.var.index)
        are_in_x = set(genes) <= set(side.adata.var_names) and Matrix.has_x(side)
        if are_in_raw and (not are_in_x or Features.of(side, None).is_centred):
            info(f"reading genes from `{raw.matrix.name}`")
            return raw
    return Features.of_raw(side) if use_raw else Features.of(side, layer)


def gene_columns(features: Features, genes: list[Any], argument: str) -> np.ndarray:
    """Return the sorted columns of features given by name."""
    names = features.var.index
    for gene in set(genes) - set(names):
        checks.existing(gene, names[: checks.KEYS_LISTED + 1], argument, f"{features.var_name}_names")
    columns = np.flatnonzero(names.isin(genes))
    if names[columns].has_duplicates:
        repeated = names[columns][names[columns].duplicated()][0]
        raise ValueError(
            f"`{argument}` names {repeated!r}, which `{features.var_name}` has twice. Rename one."
        )
    return columns
