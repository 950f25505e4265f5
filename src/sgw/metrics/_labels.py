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
from sgw._workflows.transfer.classify import fair_votes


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
    pairings, columns = _store.load(adata1, adata2, key), checks.one_a_side(labels, 2, "labels")
    offered = [
        pd.Categorical(pairing.first.side.column(columns[0], "labels")).remove_unused_categories()
        for pairing in pairings
    ]
    right = np.concatenate(
        [_right(pairing, known, columns[1]) for pairing, known in zip(pairings, offered, strict=True)]
    )
    if all(known.isna().all() for known in offered) or not len(right):
        raise ValueError(
            f"`labels`: one side has only missing values in {labels!r}. Pass a column that is known on both."
        )
    return float(right.mean())


def _right(pairing: _store.Pairing, offered: pd.Categorical, column: str) -> np.ndarray:
    """Tell, for each cell of the second side that has a true label, if it got it or was rightly unmatched."""
    truth = pairing.second.side.column(column, "labels")
    carrier = Carrier(pairing.plan.T, pairing.second.certainty)
    if pairing.vote == "plain":
        votes = carrier.votes(offered.codes, len(offered.categories))
    else:
        votes = fair_votes(pairing, offered.codes, len(offered.categories), current())
    given = carrier.winners(votes, offered)[0].codes
    wanted = offered.categories.astype(object).get_indexer(truth.astype(object))
    right = np.where(wanted >= 0, given == wanted, ~pairing.is_matched)
    return right[truth.notna().to_numpy()]
