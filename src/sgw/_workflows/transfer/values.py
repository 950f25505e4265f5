"""Work out what each object receives, and write it only once all of that is known."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw import _store
from sgw._input import checks
from sgw._input.colours import UNMATCHED_COLOUR, stored_colours
from sgw._input.features import features_with_genes, gene_columns
from sgw._input.labels import holds_labels
from sgw._input.matrix import Matrix
from sgw._input.sides import Side
from sgw._runtime.csr import row_normalised
from sgw._runtime.log import info
from sgw._workflows.transfer.delivery import Delivery
from sgw._workflows.transfer.fields import Fields
from sgw._workflows.transfer.routes import Routes

MAX_VALUES_CARRIED = 250_000_000  # cells x features, which are dense
MAX_CLASSES = 2_000  # columns in a table of probabilities
MAX_PROBABILITIES = 200_000_000  # its entries
GUESS = "guess"  # the value of `unmatched` that gives unmatched cells their nearest cells' values


@dataclass(frozen=True)
class PendingTransfer:
    """A source, and the new fields of each object that receives from it."""

    source: Side
    routes: Routes
    fields: list[Fields]
    unmatched: str | None

    @classmethod
    def of(cls, source: AnnData, routes: Routes, unmatched: str | None) -> Self:
        """Check that the receivers can be written to."""
        receivers = _store.objects_of(pairing.second for pairing in routes.pairings)
        for argument, receiver in receivers.items():
            checks.writable(receiver, argument)
        fields = [Fields(adata, routes.key) for adata in receivers.values()]
        return cls(Side(source, np.arange(source.n_obs), "source"), routes, fields, unmatched)

    def add_column(self, name: Any, method: str, probabilities: bool) -> None:
        """Carry a column of `.obs`, by a vote or as a mean."""
        values = _read_column(self.source, name)
        is_voted = method == "vote" or (method == "auto" and holds_labels(values, probabilities))
        is_fair = method != "vote" and self.routes.pairings[0].vote != "plain"
        info(f"transferring {name!r} by {'vote' if is_voted else 'mean'}")
        for delivery, fields in zip(self.routes.deliveries(values), self.fields, strict=True):
            if is_voted:
                self._add_labels(fields, delivery, name, pd.Categorical(values), is_fair, probabilities)
            else:
                carrier = delivery.guessing() if self.unmatched == GUESS else delivery.carrier
                fields.add_numbers(name, *carrier.mean_with_confidence(_as_numbers(values, name)))

    def add_embedding(self, name: Any) -> None:
        """Carry an entry of `.obsm`."""
        checks.existing(name, self.source.adata.obsm, "obsm", "source.obsm")
        matrix = Matrix.of_embedding(self.source, name, "obsm")
        means = self._means(matrix, np.arange(matrix.shape[1]), guess=self.unmatched is not None)
        for fields, mean in zip(self.fields, means, strict=True):
            fields.add_matrix(name, mean)

    def add_expression(self, genes: Any, layer: str | None, use_raw: bool | None) -> None:
        """Carry some features into `.obs`, or a whole layer into `.obsm`."""
        if genes is None or layer == "X":  # these mean `.raw` only if the user says so
            use_raw = use_raw or False
        table = features_with_genes(
            self.source, checks.listed(genes), None if layer == "X" else layer, use_raw
        )
        if genes is None:
            columns = np.arange(table.matrix.shape[1])
        else:
            columns = gene_columns(table, checks.listed(genes), "genes")
        means = self._means(table.matrix, columns, guess=self.unmatched == GUESS)
        for fields, mean in zip(self.fields, means, strict=True):
            if genes is None:
                fields.add_table("expression" if layer == "X" else layer, mean, table.var.index)
            else:
                fields.add_columns(mean, table.var.index[columns])

    def write(self) -> None:
        """Write into all objects, or none."""
        for fields in self.fields:
            fields.check()
        for fields in self.fields:
            fields.write()

    def _add_labels(
        self,
        fields: Fields,
        delivery: Delivery,
        name: Any,
        source_labels: pd.Categorical,
        is_fair: bool,
        probabilities: bool,
    ) -> None:
        """Add labels by the class-balanced vote if `is_fair`, or else by the plain weighted vote."""
        if probabilities:
            source_labels = _few_enough(source_labels, name, fields.receiver.n_obs)
        settings = self.routes.settings if is_fair else None
        labels, confidences, votes = delivery.vote(source_labels, settings, guess=self.unmatched == GUESS)
        colours = stored_colours(self.source.adata, name)
        if self.unmatched is not None and self.unmatched != GUESS:  # it is the label for unmatched cells
            if self.unmatched not in labels.categories:
                labels = labels.add_categories([self.unmatched])
            labels[delivery.carrier.totals == 0] = self.unmatched
            if colours:
                colours = {self.unmatched: UNMATCHED_COLOUR} | colours
        fields.add_labels(name, labels, confidences, colours)
        if probabilities:
            fields.add_table(name, _probabilities(votes), source_labels.categories, "_probabilities")

    def _means(self, matrix: Matrix, columns: np.ndarray, *, guess: bool) -> list[np.ndarray]:
        """Average over each cell's matches, tile by tile, reading only the source's matched cells."""
        carriers = [
            delivery.guessing() if guess else delivery.carrier for delivery in self.routes.deliveries()
        ]
        n_values = sum(fields.receiver.n_obs for fields in self.fields) * len(columns)
        if n_values > MAX_VALUES_CARRIED:
            raise ValueError(
                f"Carrying `{matrix.name}` takes {n_values:,} dense values; the limit is "
                f"{MAX_VALUES_CARRIED:,}. Pass the `genes` that you need."
            )
        rows = np.flatnonzero(sum(carrier.weights.getnnz(axis=0) for carrier in carriers))
        weights = [
            row_normalised(carrier.weights).tocsc()[:, rows].astype(np.float32) for carrier in carriers
        ]
        means = [np.zeros((weight.shape[0], len(columns)), np.float32) for weight in weights]
        for cells, tile_columns, values in replace(matrix, rows=rows).tiles(columns):
            for weight, sums in zip(weights, means, strict=True):
                tile_weights = weight[:, cells].tocsr()
                receivers = np.flatnonzero(tile_weights.getnnz(axis=1))
                sums[receivers, tile_columns] += tile_weights[receivers] @ values
        for mean, carrier in zip(means, carriers, strict=True):
            mean[carrier.totals == 0] = np.nan
        return means


def _read_column(source: Side, name: Any) -> pd.Series:
    values = source.column(name, "obs")
    if values.isna().all():
        raise ValueError(
            f"`obs`: `source.obs[{name!r}]` has only missing values. Swap `source` and `target`?"
        )
    return values


def _as_numbers(values: pd.Series, name: str) -> np.ndarray:
    try:
        numbers = values.astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            f'`method="mean"` needs numbers, and `source.obs[{name!r}]` has none. Pass "vote".'
        ) from None
    if not np.isfinite(numbers).any():
        raise ValueError(f"`obs`: `source.obs[{name!r}]` has no finite value. Pass another column.")
    return numbers


def _few_enough(labels: pd.Categorical, name: str, n_cells: int) -> pd.Categorical:
    """Check that each category can have a column. Unused ones are dropped only if there are too many."""
    limit = min(MAX_CLASSES, MAX_PROBABILITIES // n_cells)
    labels = labels if len(labels.categories) <= limit else labels.remove_unused_categories()
    if (n_classes := len(labels.categories)) > limit:
        raise ValueError(
            f"`probabilities`: `source.obs[{name!r}]` has {n_classes:,} different values; the limit is "
            f"{limit:,}. Pass `probabilities=False`, or see `sgw.get.matches` for single cells."
        )
    return labels


def _probabilities(votes: sparse.csr_matrix) -> np.ndarray:
    shares = row_normalised(votes).toarray()
    shares[votes.getnnz(axis=1) == 0] = np.nan
    return shares
