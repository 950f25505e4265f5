"""How near the alignment brings cells that are known to be the same."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.spatial.distance import cdist

from sgw import _store
from sgw._input import checks
from sgw._input.matrix import Matrix
from sgw._runtime.chunks import spans
from sgw._runtime.csr import row_normalised
from sgw._runtime.progress import progress, reporting
from sgw._workflows.rematch import pairings_with_first

ENTRIES_PER_BLOCK = 2**21  # distances that are held at once


@reporting("Ranking")
def foscttm(
    adata1: AnnData,
    adata2: AnnData | None = None,
    *,
    pair_by: str | Sequence[str] | None = None,
    use_rep: str | None = None,
    key: str = "sgw",
) -> float:
    """Return the fraction of samples closer than the true match, for cells measured on both sides.

    Each cell of `adata2` is placed at the weighted mean of its matches in `adata1`. Its true partner is then
    ranked by distance among the paired cells of `adata1`, it is ranked from its partner among the placed
    cells, and all ranks are averaged. A tie counts a half. So does every comparison that needs the place of
    an unmatched cell: leaving cells out earns what guessing would.

    Memory grows with the number of pairs, and time with its square. A subset of `adata2` gives an estimate.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`, whose reference or first batch is then the
        first side, and whose other batches count by their numbers of pairs.
    pair_by
        A column of `.obs`, or one for each side, that is equal for the two cells of a pair. By default cells
        pair by name. A cell without a partner is not scored.
    use_rep
        The key of `adata1.obsm`, or `"X"`, in which to measure. By default the space it was aligned in.
    key
        The `key_added` of the alignment.

    Returns
    -------
    From 0, when each cell is nearest to its partner, to 1. Chance gives 0.5.

    Examples
    --------
    >>> import sgw
    >>> adata, _ = sgw.datasets.pbmc_pair()
    >>> shuffled = adata[::-1].copy()
    >>> sgw.tl.align(adata, shuffled)
    >>> sgw.metrics.foscttm(adata, shuffled) < 0.1
    True
    """
    pairings = _store.load(adata1, adata2, key)
    columns = checks.one_a_side(pair_by, 2, "pair_by")
    pairings = pairings_with_first(pairings, key, adata2 is None)
    scores, sizes = [], []
    for pairing in pairings:
        points = _points(pairing.first, use_rep)
        first, second = _pairs(pairing, columns)
        if len(first) > 1:
            weights = row_normalised(pairing.coupling.T)[second]
            scores.append(_fraction_closer(points[first], weights @ points, weights.getnnz(axis=1) > 0))
            sizes.append(len(first))
    if not scores:
        shared = "cell names" if pair_by is None else f"values of {pair_by!r}"
        raise ValueError(
            f"`pair_by`: the sides have fewer than two {shared} in common. Pass a column of `.obs` that is "
            "equal for the two cells of a pair, such as the barcode."
        )
    return float(np.average(scores, weights=sizes))


def _points(end: _store.End, use_rep: str | None) -> np.ndarray:
    if use_rep is None:
        return end.points.astype(float)
    matrix = Matrix.of_embedding(end.side, use_rep, "use_rep")
    return matrix.read(np.arange(matrix.shape[1]), float)


def _pairs(pairing: _store.Pairing, columns: list[str | None]) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions, on each side, of the cells that have a partner."""
    positions = []
    for end, column in zip((pairing.first, pairing.second), columns, strict=True):
        names = end.obs_names if column is None else pd.Index(end.side.column(column, "pair_by"))
        by_name = pd.Series(np.arange(len(names)), names.astype(object))[names.notna()]
        if by_name.index.has_duplicates:
            raise ValueError(
                f"`pair_by`: several cells of {end.side.title} are called "
                f"{by_name.index[by_name.index.duplicated()][0]!r}. Pass a column that tells its cells apart."
            )
        positions.append(by_name)
    first, second = positions
    shared = first.index.intersection(second.index, sort=False)
    return first.loc[shared].to_numpy(), second.loc[shared].to_numpy()


def _fraction_closer(partners: np.ndarray, placed: np.ndarray, is_matched: np.ndarray) -> float:
    """Return FOSCTTM. A non-partner counts 1 if closer than the partner, -1 if farther, 0 if undecided."""
    n_pairs = len(partners)
    # Matched pairs come first, so that row i of both arrays is still one pair.
    partners = np.vstack([partners[is_matched], partners[~is_matched]])
    placed = placed[is_matched]
    # The same routine as below, so that equal distances are equal to the last bit.
    partner_squares = np.zeros(len(placed))
    for span in spans(len(placed), 256):
        partner_squares[span] = cdist(placed[span], partners[span], "sqeuclidean").diagonal()
    balance = 0.0
    for span in progress(spans(len(placed), max(ENTRIES_PER_BLOCK // n_pairs, 1)), "Ranking"):
        squares = cdist(placed[span], partners, "sqeuclidean")
        balance += np.sign(partner_squares[span, None] - squares).sum()
        balance += np.sign(partner_squares - squares[:, : len(placed)]).sum()
    return 0.5 + 0.5 * balance / (2 * n_pairs * (n_pairs - 1))
