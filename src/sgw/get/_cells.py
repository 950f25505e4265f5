"""The coupling of cells, whole or as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw import _store
from sgw._input import checks
from sgw._input.scalars import count
from sgw._input.sides import Queries, is_many, named
from sgw._runtime.csr import row_normalised

UNMATCHED = "unmatched"
MOST_ROWS = 100_000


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
    n, plan = count(n, "n"), coupling(adata1, adata2, key=key)
    rows = np.repeat(np.arange(plan.shape[0]), np.diff(plan.indptr))
    ranks = np.arange(plan.nnz) - plan.indptr[rows] + 1
    best = np.lexsort((-plan.data, rows))[ranks <= n]
    table = {}
    for column, objects, found in (
        ("cell", adata1, rows),
        ("match", adata1 if adata2 is None else adata2, plan.indices),
    ):
        first, *others = names = [pd.Index(adata.obs_names) for adata in named(objects, "adata").values()]
        table[column] = first.append(others)[found[best]]
        if is_many(objects):
            keys = list(objects) if isinstance(objects, Mapping) else range(len(names))
            table["query"] = pd.Index(keys, tupleize_cols=False).repeat(list(map(len, names)))[found[best]]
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
    pairings, columns = _store.load(adata1, adata2, key), checks.one_a_side(groupby, 2, "groupby")
    return pd.concat([_group_mass(pairing, columns) for pairing in pairings], ignore_index=True)


def _group_mass(pairing: _store.Pairing, columns: list[str]) -> pd.DataFrame:
    names1, members1 = groups_of(pairing.first, columns[0])
    names2, members2 = groups_of(pairing.second, columns[1])
    share1, left1 = _shares(pairing.coupling, members1, members2)
    share2, left2 = _shares(pairing.coupling.T.tocsr(), members2, members1)
    mass = members1.T @ pairing.coupling @ members2
    is_listed = (
        np.ones(mass.shape, bool) if np.prod(mass.shape) <= MOST_ROWS else mass.tocsr().sorted_indices()
    )
    rows, others = is_listed.nonzero()
    entries: list[Any] = [
        matrix.tocsr()[rows, others].A1 if len(rows) else [] for matrix in (mass, share1, share2.T)
    ]
    weights = [
        members.getnnz(axis=0) / end.n_aligned
        for members, end in ((members1, pairing.first), (members2, pairing.second))
    ]
    parts = [
        (rows, np.array(names1, object)[rows], np.array(names2, object)[others], *entries),
        (np.arange(len(names1)), names1, UNMATCHED, left1 * weights[0], left1, np.nan),
        (len(names1), UNMATCHED, names2, left2 * weights[1], np.nan, left2),
    ]
    headings = "row", "group1", "group2", "mass", "share1", "share2"
    table = pd.concat(
        pd.DataFrame(dict(zip(headings, part, strict=True))) for part in parts if np.size(part[0])
    )
    table = table.sort_values("row", kind="stable").drop(columns="row")
    table.insert(0, "batch", pairing.second.name)
    return table


def groups_of(end: _store.End, column: str) -> tuple[list[str], sparse.csr_matrix]:
    """Return the groups that have cells, in their order, and cells x groups membership."""
    groups = pd.Categorical(end.side.column(column, "groupby")).remove_unused_categories()
    names = [f"{name} (group)" if name == UNMATCHED else str(name) for name in groups.categories]
    codes = np.where(groups.codes < 0, len(names), groups.codes)
    names += ["NA"] * bool(groups.isna().any())
    return names, sparse.csr_matrix((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def _shares(
    plan: sparse.csr_matrix, members: sparse.csr_matrix, other_members: sparse.csr_matrix
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Divide each group's cells among the other side's groups, and return the unmatched share too."""
    means = row_normalised(members.T)
    return means @ row_normalised(plan) @ other_members, means @ (plan.getnnz(axis=1) == 0)
