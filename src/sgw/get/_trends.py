"""Which genes differ along a course."""

import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input.sides import Queries
from sgw._settings import current
from sgw._workflows.trends import compare_courses


def trends(adata1: AnnData, adata2: Queries | None = None, *, time: str, key: str = "sgw") -> pd.DataFrame:
    """Say which genes differ between the sides along a course, how much, where, and in what way.

    Each cell of the query gets the mean time of its matches. So a query that is merely slower does not
    differ, but a gene that is out of step with the others does. Cells that are unmatched are left out, and
    so are those that run on past an end of the reference's course, with a warning. See :doc:`/differences`.

    Parameters
    ----------
    adata1, adata2
        The reference and the query, or several queries, which count as one. In one object aligned by
        `batch_key`, the batches that have times are the reference; if all have, the first is.
    time
        The column of `adata1.obs` with a number such as pseudotime. Leave it NaN for other lineages.
    key
        The `key_added` of the alignment.

    Returns
    -------
    A row for each feature that `align` paired, indexed by name. Those that differ in a part of the course
    come first, then the constant offsets, each from the largest `effect` down.

    `kind`
        `"earlier"` or `"later"`, if the query's curve is the reference's moved in time; `"shape"`, if it
        differs in another way; `"offset"`, if it is higher or lower throughout, **which may be a batch
        effect**; or `"same"`.
    `difference`
        The log2 of the query over the reference where they differ most, without the `offset`. For the kind
        `"offset"`, it is that offset.
    `effect`
        The least that the size of this difference can be: three standard errors are taken off.
    `start`, `peak`, `end`
        The times between which the difference is at least half its largest, and where that lies.
    `shift`
        How much later the query's curve runs, in the units of `time`.
    `offset`
        The log2 of the factor between the sides that holds along most of the course.

    `.attrs["n_before"]` and `.attrs["n_after"]` count the query's cells beyond the reference's ends.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.branching_trajectory()
    >>> sgw.tl.align(reference, query)
    >>> table = sgw.get.trends(reference, query, time="pseudotime")
    >>> len(table) == reference.n_vars
    True
    """
    course = compare_courses(_store.load(adata1, adata2, key), time, key, current())
    columns = {
        "kind": course.trends.kinds,
        "difference": course.trends.differences,
        "effect": course.trends.effects,
        **dict(zip(("start", "peak", "end"), course.trends.spans.T, strict=True)),
        "shift": course.trends.shifts,
        "offset": course.trends.offsets,
    }
    table = pd.DataFrame(columns, course.namings[0]).iloc[course.order]
    table.attrs = {"n_before": course.n_before, "n_after": course.n_after}
    return table
