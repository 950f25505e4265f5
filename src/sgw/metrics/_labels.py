"""The accuracy of label transfer."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.sides import Queries
from sgw._settings import current
from sgw._workflows.transfer.carry import Carrier
from sgw._workflows.transfer.classify import default_votes


def label_accuracy(
    adata1: AnnData, adata2: Queries | None = None, *, labels: str | Sequence[str], key: str = "sgw"
) -> float:
    """Return the share of the cells of `adata2` that get their own label from `adata1`, or rightly none.

    Labels go by the vote of :func:`sgw.tl.transfer`, which need not have been called. An unmatched cell is
    right if no cell of `adata1` has its label, and wrong otherwise.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`. Each batch is then scored against all the
        others, or against the `reference` if one was named.
    labels
        The column of `.obs` with the true labels, or one for each side. A cell without one is not scored.
    key
        The `key_added` of the alignment.

    Returns
    -------
    From 0 to 1.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.metrics.label_accuracy(reference, query, labels="cell_type") > 0.8
    True
    """
    pairings = _store.load(adata1, adata2, key)
    first_column, second_column = checks.one_a_side(labels, 2, "labels")
    first_labels = [
        pd.Categorical(pairing.first.side.column(first_column, "labels")).remove_unused_categories()
        for pairing in pairings
    ]
    is_right = np.concatenate(
        [
            _are_right(pairing, values, second_column)
            for pairing, values in zip(pairings, first_labels, strict=True)
        ]
    )
    if all(values.isna().all() for values in first_labels) or not len(is_right):
        raise ValueError(
            f"`labels`: one side has only missing values in {labels!r}. Pass a column that is known on both."
        )
    return float(is_right.mean())


def _are_right(pairing: _store.Pairing, first_labels: pd.Categorical, column: str) -> np.ndarray:
    """Tell, for each cell of the second side that has a true label, if it got it or was rightly unmatched."""
    truth = pairing.second.side.column(column, "labels")
    carrier = Carrier(pairing.plan.T, pairing.second.certainty)
    votes = default_votes(pairing, first_labels.codes, len(first_labels.categories), current())
    predicted_codes = carrier.winners(votes, first_labels)[0].codes
    true_codes = first_labels.categories.astype(object).get_indexer(truth.astype(object))
    is_right = np.where(true_codes >= 0, predicted_codes == true_codes, ~pairing.is_matched)
    return is_right[truth.notna().to_numpy()]
