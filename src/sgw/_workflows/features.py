"""Read the features of aligned objects as `align` paired them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from sgw import _store
from sgw._input.expression import log_normalised, read_rows, survey
from sgw._input.features import Features, choose_features, has_features
from sgw._input.names import Naming, locate, shared_columns
from sgw._input.objects import has_raw
from sgw._input.order import places_in
from sgw._input.scales import recognise
from sgw._input.sides import Side
from sgw._method.embedding.shared import padding
from sgw._runtime.chunks import thinned
from sgw._runtime.warnings import holding_warnings, warn
from sgw._settings import Settings

N_CELLS_FOR_PADDING = 2_000  # of each side, to find the features that an outer join filled in
SYMBOL_COLUMNS = ["feature_name", "gene_name", "gene_symbol", "gene_symbols", "symbol"]


@dataclass(frozen=True)
class SideFeatures:
    """An object's measurements, and some of their columns."""

    table: Features
    columns: np.ndarray
    gene_symbols: str | None  # the column of `.var` that the user named

    @classmethod
    def of(cls, end: _store.End, source: str | None = None) -> Self | None:
        """Return all columns of a `source` or, if it is gone or scaled, of what `align` would now take."""
        table = Features.at(end.side, source) if source else None
        if table is None or table.is_centred:
            table = _default_table(end) or table
        if table is None:
            return None
        key = end.argument("gene_symbols")
        return cls(table, np.arange(len(table.var)), key if key in table.var.columns else None)

    @property
    def namings(self) -> list[pd.Index]:
        """The names of the columns: by `gene_symbols`, if that was given, and by `var_names`."""
        by_symbol = [] if self.gene_symbols is None else [pd.Index(self.table.var[self.gene_symbols])]
        return [names[self.columns] for names in (*by_symbol, self.table.var.index)]

    @property
    def symbols(self) -> list[pd.Index]:
        """Their names in the columns of `.var` that usually hold symbols."""
        keys = self.table.var.columns.intersection(SYMBOL_COLUMNS)
        return [pd.Index(self.table.var[key])[self.columns] for key in keys]

    def located(self, names: np.ndarray, columns: np.ndarray) -> Self:
        """Choose the features that had these names at these columns; -1 for one that has been removed."""
        var_names = self.table.var.index.to_numpy()
        if columns.max(initial=0) < len(var_names) and np.array_equal(var_names[columns], names):
            return replace(self, columns=columns)
        return replace(self, columns=locate(self.table, None, pd.Index(names, dtype=object)))

    def take(self, selection: np.ndarray) -> Self:
        """Keep some of the columns."""
        return replace(self, columns=self.columns[selection])


@dataclass(frozen=True)
class CommonFeatures:
    """Features that several objects have all measured, by `Side.argument`. The reference's come first."""

    objects: dict[str, SideFeatures]

    @classmethod
    def of(
        cls, pairings: Sequence[_store.Pairing], settings: Settings, layer: str | None = None
    ) -> Self | None:
        """Return what pairings with one first side have in common, in that side's order, if anything.

        A `layer` serves for a record that has no features.
        """
        pairs = []
        for pairing in pairings:
            if (pair := _as_paired(pairing) or _paired_anew(pairing, layer, settings)) is None:
                return None
            pairs.append(pair)
        reference, _ = pairs[0]
        common = reduce(np.intersect1d, (first.columns for first, _ in pairs), np.unique(reference.columns))
        objects = {pairings[0].first.side.argument: replace(reference, columns=common)}
        for pairing, (first, second) in zip(pairings, pairs, strict=True):
            objects[pairing.second.side.argument] = second.take(places_in(first.columns, common))
        return cls(objects) if len(common) else None

    def namings(self, argument: str) -> list[pd.Index]:
        """Return all names of the features. Those of `argument` lead, but Ensembl ids follow other names."""
        arguments = dict.fromkeys([argument, *list(self.objects)[:2]])  # then the reference and first query
        namings = [names for source in arguments for names in self.objects[source].namings]
        namings.sort(key=lambda names: Naming("", thinned(names).astype(str)).is_ensembl)
        return namings + self.objects[argument].symbols

    def read(self, sides: list[Side]) -> list[sparse.csr_matrix]:
        """Return each side's cells x all its features, on a log scale with one total over the common ones."""
        objects = [self.objects[side.argument] for side in sides]
        matrices = [features.table.matrix for features in objects]
        values = read_rows(matrices, [side.rows for side in sides])
        scales = [recognise(cells) for cells in values]
        for scale, matrix in zip(scales, matrices, strict=True):
            if scale.is_scaled and len(self.objects) > 1:
                warn(
                    f"`{matrix.name}` has been scaled, which hides how its features differ from the other "
                    "side's. Keep counts or log-normalised values in `.raw`."
                )
        return list(map(log_normalised, values, scales, (features.columns for features in objects)))

    def read_common(self, sides: list[Side]) -> sparse.csr_matrix:
        """Return the cells of all sides in turn x the common features, on the log scale."""
        sides = [side for side in sides if len(side.rows)]
        side_columns = (self.objects[side.argument].columns for side in sides)
        blocks = [values[:, columns] for values, columns in zip(self.read(sides), side_columns, strict=True)]
        return sparse.vstack(blocks, "csr")


def _as_paired(pairing: _store.Pairing) -> tuple[SideFeatures, SideFeatures] | None:
    """Return the features in the record, without padding, unless most have been renamed since."""
    stored = pairing.features
    if stored is None:
        return None
    first = SideFeatures.of(pairing.first, stored.sources[0])
    second = SideFeatures.of(pairing.second, stored.sources[1])
    if first is None or second is None:
        return None
    first = first.located(stored.names[0], stored.columns[0])
    second = second.located(stored.names[1], stored.columns[1])
    is_in_both = (first.columns >= 0) & (second.columns >= 0)
    if is_in_both.sum() < min(len(is_in_both), len(first.table.var), len(second.table.var)) / 2:
        return None
    is_kept = is_in_both & ~np.any(stored.is_padding, axis=0)
    return first.take(is_kept), second.take(is_kept)


def _paired_anew(
    pairing: _store.Pairing, layer: str | None, settings: Settings
) -> tuple[SideFeatures, SideFeatures] | None:
    """Pair features by name, for a record that has none: an older one, or one made from embeddings."""
    source = layer and f"layers/{layer}"
    first, second = SideFeatures.of(pairing.first, source), SideFeatures.of(pairing.second, source)
    if first is None or second is None or pairing.params["mode"] == "links":
        return None
    with holding_warnings():  # `align` has said what there is to say of the names
        columns = shared_columns([first.table, second.table], [first.gene_symbols, second.gene_symbols])
    if columns is None:
        return None
    matrices = [
        side.table.among(thinned(side.table.matrix.rows, N_CELLS_FOR_PADDING)).matrix
        for side in (first, second)
    ]
    expressions = survey(matrices, 1, np.random.default_rng(0))
    is_kept = ~padding(expressions, columns, settings).any(axis=0)
    return first.take(columns[0][is_kept]), second.take(columns[1][is_kept])


def _default_table(end: _store.End) -> Features | None:
    """Return the matrix that `align` would take now, given the same arguments, or None if there is none."""
    layer, adata = end.argument("layer"), end.side.adata
    layer = layer if layer in adata.layers else None
    if not (layer and adata.n_vars) and not has_features(end.side):
        return None
    use_raw = True if end.params.get("use_raw") and has_raw(adata) else None
    return choose_features([end.side], [None], [layer], use_raw)[0]
