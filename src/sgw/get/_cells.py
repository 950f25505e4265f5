"""The coupling of cells, whole or as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw import _store
from sgw._input import checks
from sgw._input.scalars import positive_integer
from sgw._input.sides import Queries, is_many, named
from sgw._runtime.csr import row_normalised

UNMATCHED = "unmatched"
MAX_GROUP_PAIRS = 100_000  # of more pairs, `group_mass` lists only those with mass


def coupling(adata1: AnnData, adata2: Queries | None = None, *, key: str = "sgw") -> sparse.csr_matrix:
    """Return the coupling of the cells, in the objects' present row order.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, in either order, or one object aligned by `batch_key`.
    key
        The `key_added` of the alignment.

    Returns
    -------
    A new n1 x n2 matrix or, for one object, a symmetric n x n one. Several queries follow each other.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.get.coupling(query[:10], reference[:20]).shape
    (10, 20)
    """
    pairings = _store.load(adata1, adata2, key)
    return _store.square_coupling(pairings) if adata2 is None else _store.coupling_between(pairings)


def matches(adata1: AnnData, adata2: Queries | None = None, *, n: int = 1, key: str = "sgw") -> pd.DataFrame:
    """List the best matches of each cell of `adata1`. Swap the objects for those of the other's cells.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`.
    n
        The most matches to list for a cell.
    key
        The `key_added` of the alignment.

    Returns
    -------
    A row for each `cell` and `match`, with its `rank` from 1, its `mass`, and its `share` of the cell's mass.
    An unmatched cell has no row. With several queries, `query` gives the position or key of each.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.get.matches(query, reference, n=3).columns.tolist()
    ['cell', 'match', 'rank', 'mass', 'share']
    """
    n = positive_integer(n, "n")
    plan = coupling(adata1, adata2, key=key)
    rows = np.repeat(np.arange(plan.shape[0]), np.diff(plan.indptr))
    ranks = np.arange(plan.nnz) - plan.indptr[rows] + 1
    best = np.lexsort((-plan.data, rows))[ranks <= n]  # the entries of each row's n largest masses
    table = {}
    for column, objects, cells in (
        ("cell", adata1, rows),
        ("match", adata1 if adata2 is None else adata2, plan.indices),
    ):
        names = [pd.Index(adata.obs_names) for adata in named(objects, "adata").values()]
        table[column] = names[0].append(names[1:])[cells[best]]
        if is_many(objects):
            keys = list(objects) if isinstance(objects, Mapping) else range(len(names))
            table["query"] = pd.Index(keys, tupleize_cols=False).repeat(list(map(len, names)))[cells[best]]
    shares = plan.data[best] / plan.sum(axis=1).A1[rows[best]]
    return pd.DataFrame(table | {"rank": ranks[ranks <= n], "mass": plan.data[best], "share": shares})


def group_mass(
    adata1: AnnData, adata2: Queries | None = None, *, groupby: str | Sequence[str], key: str = "sgw"
) -> pd.DataFrame:
    """Sum the coupling between groups of cells.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`. The first side is then its `reference`
        or, if none was named, all the other batches.
    groupby
        A column of `.obs`, or one for each side. Cells without a value form the group `"NA"`.
    key
        The `key_added` of the alignment.

    Returns
    -------
    A row for each second side's `batch`, `group1` and `group2`, with the `mass` between them. The group
    `"unmatched"` holds the cells without a counterpart, each weighing 1/n. `share1` and `share2` say what
    share of the first and of the second group's cells the row accounts for. Of over 100,000 pairs of groups,
    only those with mass are listed.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> table = sgw.get.group_mass(reference, query, groupby="cell_type")
    >>> table.columns.tolist()
    ['batch', 'group1', 'group2', 'mass', 'share1', 'share2']
    """
    pairings = _store.load(adata1, adata2, key)
    columns = checks.one_a_side(groupby, 2, "groupby")
    return pd.concat([_group_mass(pairing, columns) for pairing in pairings], ignore_index=True)


def _group_mass(pairing: _store.Pairing, columns: list[str]) -> pd.DataFrame:
    names1, members1 = groups_of(pairing.first, columns[0])
    names2, members2 = groups_of(pairing.second, columns[1])
    share1, unmatched1 = _shares(pairing.coupling, members1, members2)
    share2, unmatched2 = _shares(pairing.coupling.T.tocsr(), members2, members1)
    mass = members1.T @ pairing.coupling @ members2
    is_small = np.prod(mass.shape) <= MAX_GROUP_PAIRS
    is_listed = np.ones(mass.shape, bool) if is_small else mass.tocsr().sorted_indices()
    codes1, codes2 = is_listed.nonzero()
    entries: list[Any] = [
        matrix.tocsr()[codes1, codes2].A1 if len(codes1) else [] for matrix in (mass, share1, share2.T)
    ]
    weights1 = members1.getnnz(axis=0) / pairing.first.n_aligned
    weights2 = members2.getnnz(axis=0) / pairing.second.n_aligned
    # The pairs of groups, and then each side's unmatched cells. `row` sorts them by the first side's group.
    headings = "row", "group1", "group2", "mass", "share1", "share2"
    blocks = [
        (codes1, np.array(names1, object)[codes1], np.array(names2, object)[codes2], *entries),
        (np.arange(len(names1)), names1, UNMATCHED, unmatched1 * weights1, unmatched1, np.nan),
        (len(names1), UNMATCHED, names2, unmatched2 * weights2, np.nan, unmatched2),
    ]
    named_blocks = [dict(zip(headings, block, strict=True)) for block in blocks]
    table = pd.concat(pd.DataFrame(block) for block in named_blocks if np.size(block["row"]))
    table = table.sort_values("row", kind="stable").drop(columns="row")
    table.insert(0, "batch", pairing.second.name)
    return table


def groups_of(end: _store.End, column: str) -> tuple[list[str], sparse.csr_matrix]:
    """Return the groups that have cells, in their order, and cells x groups membership."""
    groups = pd.Categorical(end.side.column(column, "groupby")).remove_unused_categories()
    has_missing = bool(groups.isna().any())
    reserved = {UNMATCHED, "NA"} if has_missing else {UNMATCHED}
    names = [f"{name} (group)" if name in reserved else str(name) for name in groups.categories]
    codes = np.where(groups.codes < 0, len(names), groups.codes)
    names += ["NA"] * has_missing
    return names, sparse.csr_matrix((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def _shares(
    plan: sparse.csr_matrix, members: sparse.csr_matrix, other_members: sparse.csr_matrix
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Divide each group's cells among the other side's groups, and return the unmatched share too."""
    averaging = row_normalised(members.T)
    return averaging @ row_normalised(plan) @ other_members, averaging @ (plan.getnnz(axis=1) == 0)
