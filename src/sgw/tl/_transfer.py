"""Carry annotations, embeddings and expression across an alignment."""

from collections.abc import Sequence
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.special import expit, logit

from sgw import _store
from sgw._input import checks
from sgw._input.colours import UNMATCHED_COLOUR, stored_colours
from sgw._input.features import gene_columns, holding
from sgw._input.labels import holds_labels
from sgw._input.matrix import Matrix
from sgw._input.sides import Queries, Side, is_many
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.log import info
from sgw._runtime.progress import reporting
from sgw._runtime.warnings import warn
from sgw._settings import Settings, current
from sgw._workflows.transfer.carry import row_normalised, scaled_rows
from sgw._workflows.transfer.delivery import Delivery
from sgw._workflows.transfer.fields import Fields

MOST_VALUES_CARRIED = 250_000_000
MOST_CLASSES, MOST_PROBABILITIES = 2_000, 200_000_000
GUESS = "guess"

Names = str | Sequence[str] | None


@reporting("Transferring")
def transfer(
    source: AnnData,
    target: Queries | None = None,
    *,
    obs: Names = None,
    obsm: Names = None,
    genes: Names = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    method: Literal["auto", "vote", "mean"] = "auto",
    probabilities: bool = False,
    unmatched: str | None = None,
    key: str = "sgw",
) -> None:
    """Give each cell of `target` the values of its matches in `source`.

    By default an unmatched cell gets a missing value. Either partner of an alignment may be the source.

    Parameters
    ----------
    source, target
        The aligned objects; `target` may be several queries. For one object aligned by `batch_key`, leave it
        out: every batch then receives from the reference, whose cells keep their own values or, lacking one,
        get their matches'.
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
    unmatched
        `"guess"` gives unmatched cells the values of the nearest source cells, with a confidence of 0.5 at
        most. Any other text, such as `"Unknown"`, becomes their label. Either gives them a place in `obsm`.
    key
        The `key_added` of the alignment, and the suffix of the new fields.

    Returns
    -------
    `None`. `target` gains, for each name asked for:

    `.obs["{column}_sgw"]`, `.obs["{column}_sgw_confidence"]`
        The value, and a confidence from 0 to 1: for a label, :ref:`the chance that it is right <cut-offs>`.
        The categories that were given keep their order and colours.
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
    if is_many(source):
        raise TypeError("`source` is several objects. Pass one, or stack them first with `sgw.tl.concat`.")
    pairings = _store.load(source, target, key, ("source", "target"))
    if method not in ("auto", "vote", "mean"):
        raise ValueError(f'`method` is {method!r}. Pass "auto", "vote" or "mean".')
    if obs is None and obsm is None and genes is None and layer is None:
        raise ValueError("There is nothing to transfer. Pass `obs`, `obsm`, `genes` or `layer`.")
    if unmatched is not None and not (isinstance(unmatched, str) and unmatched):
        raise TypeError(f'`unmatched` is {unmatched!r}. Pass "guess", a label such as "Unknown", or None.')
    if target is not None and (n_left_out := len(pairings[0].second.bystanders)):
        warn(f"{n_left_out:,} cells of `target` were not kept of it as a reference, and get no value.")

    side, results = Side(source, np.arange(source.n_obs), "source"), []
    columns = {name: _read_column(side, name) for name in checks.listed(obs)}
    for argument, receiver in _store.objects_of(own.second for own in pairings).items():
        checks.writable(receiver, argument)
        own = [pairing for pairing in pairings if pairing.second.side.argument == argument]
        results.append(
            (
                Delivery(own) if target is not None else Delivery.within(own, np.ones(source.n_obs, bool)),
                Fields(receiver, key),
            )
        )

    with one_blas_thread():
        for (delivery, fields), (name, values) in product(results, columns.items()):
            if target is None:
                delivery = Delivery.within(pairings, values.notna().to_numpy())
            if method == "vote" or (method == "auto" and holds_labels(values)):
                info(f"transferring {name!r} by vote")
                settings = None if method == "vote" or pairings[0].votes_plainly else current()
                _add_labels(
                    fields, delivery, side, name, pd.Categorical(values), settings, probabilities, unmatched
                )
            else:
                carrier = delivery.guessing() if unmatched == GUESS else delivery.carrier
                fields.add_numbers(name, *carrier.numbers(_as_numbers(values, name)))
    n_rows = max(source.n_obs, *(fields.receiver.n_obs for _, fields in results))
    for name in checks.listed(obsm):
        matrix = Matrix.of_embedding(side, checks.existing(name, source.obsm, "obsm", "source.obsm"), "obsm")
        points = _read_dense(matrix, np.arange(matrix.shape[1]), n_rows)
        for delivery, fields in results:
            fields.add_matrix(name, _means(delivery, points, guess=unmatched is not None))
    if genes is not None or layer is not None:
        plain = use_raw if genes is not None and layer != "X" else use_raw or False
        table = holding(side, checks.listed(genes), None if layer == "X" else layer, plain)
        chosen = (
            np.arange(table.matrix.shape[1])
            if genes is None
            else gene_columns(table, checks.listed(genes), "genes")
        )
        expression = _read_dense(table.matrix, chosen, n_rows)
        for delivery, fields in results:
            means = _means(delivery, expression, guess=unmatched == GUESS)
            if genes is None:
                fields.add_table("expression" if layer == "X" else layer, means, table.var.index)
            else:
                fields.add_columns(means, table.var.index[chosen])
    for _, fields in results:
        fields.check()
    for _, fields in results:
        fields.write()


def _read_column(source: Side, name: Any) -> pd.Series:
    values = source.column(name, "obs")
    if values.isna().all():
        raise ValueError(
            f"`obs`: `source.obs[{name!r}]` has only missing values. Swap `source` and `target`?"
        )
    return values


def _add_labels(
    fields: Fields,
    delivery: Delivery,
    source: Side,
    name: Any,
    labels: pd.Categorical,
    settings: Settings | None,
    probabilities: bool,
    unmatched: str | None,
) -> None:
    """Vote fairly or, without `settings`, plainly."""
    carrier, ballot, colours = (
        delivery.carrier,
        (labels.codes, len(labels.categories)),
        stored_colours(source.adata, name),
    )
    if probabilities:
        _check_classes(name, len(labels.categories), fields.receiver.n_obs)
    votes, is_unmatched = (
        carrier.votes(*ballot) if settings is None else delivery.votes(*ballot, settings),
        carrier.totals == 0,
    )
    if unmatched == GUESS:
        carrier = delivery.guessing()
        votes = votes + scaled_rows(carrier.votes(*ballot), is_unmatched)
    given, confidences = carrier.winners(votes, labels)
    if settings is not None and (slope := delivery.pairings[0].confidence_slope) != 1:
        confidences = expit(slope * logit(confidences))
    if unmatched not in (None, GUESS):
        given = given if unmatched in given.categories else given.add_categories([unmatched])
        given[is_unmatched], colours = unmatched, colours and {unmatched: UNMATCHED_COLOUR} | colours
    fields.add_labels(name, given, confidences, colours)
    if probabilities:
        fields.add_table(name, _probabilities(votes), labels.categories, "_probabilities")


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


def _read_dense(matrix: Matrix, columns: np.ndarray, n_rows: int) -> np.ndarray:
    if (n_values := n_rows * len(columns)) > MOST_VALUES_CARRIED:
        raise ValueError(
            f"Carrying `{matrix.name}` takes {n_values:,} dense values; the limit is "
            f"{MOST_VALUES_CARRIED:,}. Pass the `genes` that you need."
        )
    return matrix.read(columns)


def _means(delivery: Delivery, values: np.ndarray, *, guess: bool) -> np.ndarray:
    return (delivery.guessing() if guess else delivery.carrier).mean(values).astype(np.float32)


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
