"""Map more queries than memory holds."""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any

from anndata import AnnData

from sgw._input import checks
from sgw._workflows.mapper import Mapper
from sgw._workflows.options import Options
from sgw._workflows.queries import map_each
from sgw.tl._align import align


def align_each(
    adata1: AnnData, queries: Iterable[AnnData], *, skip_errors: bool = False, **options: Any
) -> Iterator[Any]:
    """Map queries onto a reference as they come, and yield each as soon as it holds its result.

    Only a few are held at a time, so a loop that saves and drops each can take any number. With an active
    `dask.distributed` client they run on the workers, which read a backed or lazy query from its file.
    A worker that dies costs no query.

    Parameters
    ----------
    adata1
        The reference, best prepared by :func:`sgw.pp.prepare_reference`.
    queries
        Any iterable of objects, such as `map(anndata.read_h5ad, paths)`.
    skip_errors
        Warn of a query that cannot be read or aligned, yield `None` in its place, and go on. By default its
        error is raised in its turn. A generator cannot go on after an error of its own, so that is raised.
    **options
        Arguments of :func:`align`, other than `reference` and `copy`.

    Returns
    -------
    An iterator over the queries, in their order, with the fields that :func:`align` writes.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> for sample in sgw.tl.align_each(reference, (query[start::2].copy() for start in range(2))):
    ...     sgw.tl.transfer(reference, sample, obs="cell_type")
    """
    call = inspect.signature(align).bind(adata1, **options)
    call.apply_defaults()
    if call.arguments["reference"] is not None or call.arguments["copy"]:
        raise ValueError("`align_each` takes neither `reference` nor `copy`. Leave them out.")
    if isinstance(queries, AnnData | str | dict) or not isinstance(queries, Iterable):
        raise TypeError(f"`queries` is one {type(queries).__name__}. Pass a list or a generator of objects.")
    key = checks.storage_key(call.arguments["key_added"], "key_added")
    checks.writable(checks.annotated_data(adata1, "adata1"), "adata1")
    mapper = Mapper.of(adata1, Options.read(call.arguments))
    return map_each(adata1, mapper, queries, key, skip_errors)
