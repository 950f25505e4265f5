"""A page on an alignment, for a reader who does not use Python."""

from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input.sides import Queries, is_many, named, short_name
from sgw._report.digest import CELLS_DRAWN, Digest, layout_of
from sgw._report.findings import Findings, in_plain_names
from sgw._report.tables import populations_of, with_doubted
from sgw._runtime.progress import progress, reporting
from sgw._runtime.warnings import noting_warnings


@reporting("Gathering the report")
def report(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    path: str | PathLike[str],
    groupby: str | None = None,
    sample_key: str | None = None,
    condition_key: str | None = None,
    control: Any = None,
    title: str = "sgw report",
    key: str = "sgw",
) -> None:
    """Write one HTML file on an alignment, which needs no network. See :doc:`/command`.

    It opens with what was labelled, what is new, what to check, and every warning. Then come a UMAP,
    confidence by label, each new or uncertain population, what differs, and a paragraph of methods. The UMAP
    is the reference's `.obsm["X_umap"]`; computing one takes up to a minute. The objects are not changed.

    Parameters
    ----------
    adata1, adata2
        The reference and the query, or several queries, or one object aligned by `batch_key`. The keys of a
        dictionary name the queries.
    path
        The file. If it exists, it is replaced.
    groupby
        The column of `adata1.obs` with its cell types. One object may do without.
    sample_key, condition_key, control
        As in :func:`sgw.get.populations`.
    title
        The heading of the page.
    key
        The `key_added` of the alignment.

    Examples
    --------
    >>> import tempfile
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sgw.pl.report(reference, query, groupby="cell_type", path=f"{folder}/report.html")
    """
    if not isinstance(path, str | PathLike) or Path(path).is_dir():
        raise ValueError(f"`path` is {path!r}. Pass the name of a file, such as 'report.html'.")
    if is_many(adata1):
        raise TypeError("`adata1` is several objects. Pass the reference first.")
    if groupby is None and (adata2 is not None or condition_key is not None):
        raise TypeError("`groupby` is None. Pass the column of `adata1.obs` that holds its cell types.")
    queries = _name_queries(adata2)
    design = {"sample_key": sample_key, "condition_key": condition_key, "control": control, "key": key}

    # Conditions are compared across all queries.
    compared = queries if condition_key is None else {"query": adata2}
    tables, warnings = [], []
    shifts: dict[str, Any] = {}
    for name, query in progress(compared.items()):
        with noting_warnings() as messages:
            table, query_shifts = populations_of(adata1, query, name, groupby, **design)
        tables.append(with_doubted(table, adata1, query, groupby, key))
        shifts |= query_shifts
        warnings += [(name if name in queries else "", message) for message in messages]
    pairings = {name: _store.load(adata1, query, key) for name, query in queries.items()}
    layout = layout_of(next(iter(pairings.values())))
    n_drawn = CELLS_DRAWN // len(queries)
    digests = [
        Digest.of(name, query_pairings, groupby, layout, n_drawn, key)
        for name, query_pairings in pairings.items()
    ]
    reference = None if adata2 is None else str(digests[0].params.get("reference_name") or "the reference")
    findings = Findings(
        digests=digests,
        table=pd.concat(tables, ignore_index=True),
        shifts=shifts,
        groupby=groupby,
        reference=reference,
        control=control,
        warnings=warnings,
        reword=str if adata2 is None else in_plain_names,
    )
    findings.write(Path(path), title)


def _name_queries(adata2: Queries | None) -> dict[str, Any]:
    """Return the queries by the names that the page shows: a dictionary's keys, or else numbers."""
    if not is_many(adata2):
        return {"query": adata2}
    entries = enumerate(named(adata2, "adata2").items(), start=1)
    return {
        f"query {number}" if argument == short_name(argument) else short_name(argument): query
        for number, (argument, query) in entries
    }
