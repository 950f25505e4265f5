"""Carry annotations, embeddings and expression across an alignment."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw import _store
from sgw._input import checks
from sgw._input.colours import stored_colours
from sgw._input.features import gene_columns, holding
from sgw._input.labels import holds_labels
from sgw._input.matrix import Matrix
from sgw._input.sides import Side
from sgw._log import info
from sgw._settings import DEFAULTS, Settings
from sgw.geometry.neighbors import by_rows
from sgw.tl._carry import Carrier, row_normalised
from sgw.tl._classify import fair_votes
from sgw.tl._fields import Fields

MOST_VALUES_CARRIED = 250_000_000
MOST_CLASSES, MOST_PROBABILITIES = 2_000, 200_000_000

Names = str | Sequence[str] | None


def transfer(
    source: AnnData,
    target: AnnData | None = None,
    *,
    obs: Names = None,
    obsm: Names = None,
    genes: Names = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    method: Literal["auto", "vote", "mean"] = "auto",
    probabilities: bool = False,
    key: str = "sgw",
    _settings: Settings = DEFAULTS,
) -> None:
    """Give each cell of `target` the values of its matches in `source`.

    An unmatched cell gets a missing value. Either partner of an alignment may be the source.

    Parameters
    ----------
    source, target
        The aligned objects. For one object aligned by `batch_key`, leave out `target`: every batch then
        receives from the reference, whose cells keep their own values or, lacking one, get their matches'.
    obs
        Columns of `source.obs`.
    obsm
        Keys of `source.obsm`: `"X_umap"` places the target on the source's UMAP.
    genes
        Features of `source`.
    layer
        With `genes`, the layer to read instead of `.X`. Alone, a whole layer to carry, or `"X"`.
    use_raw
        Read `genes`, or `layer="X"`, from `.raw`. By default `genes` are if `.X` lacks one or is scaled.
    method
        How `obs` is combined. `"auto"` takes a vote that is fair to rare classes (see :doc:`/method`) of
        categories, strings, booleans and whole numbers with few distinct values, and a weighted mean of other
        numbers. `"vote"` counts the mass of a cell's matches and nothing else.
    probabilities
        Also write each class's share of the vote.
    key
        The `key_added` of the alignment, and the suffix of the new fields.

    Returns
    -------
    `None`. `target` gains, for each name asked for:

    `.obs["{column}_sgw"]`, `.obs["{column}_sgw_confidence"]`
        The value, and a confidence from 0 to 1. The categories that were given keep their order and colours.
    `.obsm["{column}_sgw_probabilities"]`
        A DataFrame with a column for each class.
    `.obs["{gene}_sgw"]`, `.obsm["{obsm key}_sgw"]`
        Weighted means.
    `.obsm["{layer}_sgw"]`
        A DataFrame of weighted means, with the source's features as columns; `"expression_sgw"` for `.X`.
        .h5ad cannot hold a table of over 4,000 columns, so that is an array, and its columns are named in
        `.uns["{layer}_sgw_columns"]`.

    Files cannot hold a slash or a backslash in a column's name, so there it becomes `|`.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.tl.transfer(reference, query, obs="cell_type")
    >>> bool((query.obs["cell_type_sgw"].notna() == query.obs["sgw_matched"]).all())
    True
    """
    pairings = _store.load(source, target, key, ("source", "target"))
    receiver = source if target is None else target
    checks.writable(receiver, "source" if target is None else "target")
    if method not in ("auto", "vote", "mean"):
        raise ValueError(f'`method` is {method!r}. Pass "auto", "vote" or "mean".')
    if obs is None and obsm is None and genes is None and layer is None:
        raise ValueError("There is nothing to transfer. Pass `obs`, `obsm`, `genes` or `layer`.")

    side, fields = Side(source, np.arange(source.n_obs), "source"), Fields(receiver, key)
    carrier = _carrier(pairings, None if target is not None else np.ones(source.n_obs, bool))
    for name in checks.listed(obs):
        values = side.column(name, "obs")
        if values.isna().all():
            raise ValueError(
                f"`obs`: `source.obs[{name!r}]` has only missing values. Swap `source` and `target`?"
            )
        own = carrier if target is not None else _carrier(pairings, values.notna().to_numpy())
        if method == "vote" or (method == "auto" and holds_labels(values)):
            info(f"transferring {name!r} by vote")
            labels = pd.Categorical(values)
            if probabilities:
                _check_classes(name, len(labels.categories), receiver.n_obs)
            plainly = method == "vote" or pairings[0].votes_plainly
            votes = own.votes(labels) if plainly else _fair_votes(pairings, labels, target is None, _settings)
            fields.add_labels(name, *own.winners(votes, labels), stored_colours(source, name))
            if probabilities:
                fields.add_table(name, _probabilities(votes), labels.categories, "_probabilities")
        else:
            fields.add_numbers(name, *own.numbers(_as_numbers(values, name)))
    for name in checks.listed(obsm):
        matrix = Matrix.of_embedding(side, checks.existing(name, source.obsm, "obsm", "source.obsm"), "obsm")
        fields.add_matrix(name, _means(carrier, matrix, np.arange(matrix.shape[1])))
    if genes is not None:
        table = holding(
            side,
            checks.listed(genes),
            None if layer == "X" else layer,
            False if layer == "X" and use_raw is None else use_raw,
        )
        columns = gene_columns(table, checks.listed(genes), "genes")
        fields.add_columns(_means(carrier, table.matrix, columns), table.var.index[columns])
    elif layer is not None:
        table = holding(side, [], None if layer == "X" else layer, use_raw or False)
        means = _means(carrier, table.matrix, np.arange(table.matrix.shape[1]))
        fields.add_table("expression" if layer == "X" else layer, means, table.var.index)
    fields.write()


def _carrier(pairings: list[_store.Pairing], has_value: np.ndarray | None) -> Carrier:
    """Weigh each cell's matches. In one object, the reference's cells that have a value keep it."""
    if has_value is None:
        return Carrier(row_normalised(pairings[0].coupling.T), pairings[0].second.certainty)
    keeps, certainty = np.zeros(len(has_value), bool), np.zeros(len(has_value))
    for pairing in pairings:
        for end in (pairing.first, pairing.second):
            certainty[end.side.rows] = np.maximum(certainty[end.side.rows], end.certainty)
    reference = pairings[0].first.side.rows
    keeps[reference] = has_value[reference]
    weights = sparse.diags(1.0 * ~keeps) @ _store.square_coupling(pairings) + sparse.diags(1.0 * keeps)
    weights.eliminate_zeros()
    return Carrier(row_normalised(weights), np.where(keeps, 1, certainty))


def _fair_votes(
    pairings: list[_store.Pairing], labels: pd.Categorical, in_one_object: bool, settings: Settings
) -> sparse.csr_matrix:
    """Return the receiver's cells x classes. In one object, labelled cells of the reference keep theirs."""
    codes, n_classes, reference = labels.codes, len(labels.categories), pairings[0].first.side.rows
    if not in_one_object:
        return fair_votes(pairings[0], codes, n_classes, settings)

    def at(rows: np.ndarray, shares: np.ndarray | float = 1.0) -> sparse.csr_matrix:
        return by_rows(rows[:, None], np.reshape(shares, (-1, 1)), len(codes)).T

    keeps = codes[reference] >= 0
    votes = at(reference[keeps]) @ by_rows(codes[reference[keeps], None], 1, n_classes)
    masses = np.array([pairing.coupling.sum(axis=1).A1 for pairing in pairings])
    for pairing, mass in zip(pairings, masses / np.maximum(masses.sum(axis=0), 1e-300), strict=True):
        batch = pairing.second.side.rows
        votes += at(batch) @ fair_votes(pairing, codes[reference], n_classes, settings)
        if not keeps.all():
            votes += at(reference, mass * ~keeps) @ fair_votes(
                pairing.turned(), codes[batch], n_classes, settings
            )
    votes = votes.tocsr().astype(float)
    votes.eliminate_zeros()
    return votes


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


def _means(carrier: Carrier, matrix: Matrix, columns: np.ndarray) -> np.ndarray:
    if (n_values := max(carrier.weights.shape) * len(columns)) > MOST_VALUES_CARRIED:
        raise ValueError(
            f"Carrying `{matrix.name}` takes {n_values:,} dense values; the limit is "
            f"{MOST_VALUES_CARRIED:,}. Pass the `genes` that you need."
        )
    return carrier.mean(matrix.read(columns)).astype(np.float32)


def _check_classes(name: str, n_classes: int, n_cells: int) -> None:
    if n_classes > (most := min(MOST_CLASSES, MOST_PROBABILITIES // n_cells)):
        raise ValueError(
            f"`probabilities`: `source.obs[{name!r}]` has {n_classes:,} different values; the limit is "
            f"{most:,}. Pass `probabilities=False`, or see `sgw.get.matches` for single cells."
        )


def _probabilities(votes: sparse.csr_matrix) -> np.ndarray:
    shares = row_normalised(votes).toarray()
    shares[votes.getnnz(axis=1) == 0] = np.nan
    return shares
