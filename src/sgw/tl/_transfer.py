"""Carry annotations, embeddings and expression across an alignment."""

from collections.abc import Sequence
from typing import Literal

from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.sides import Queries, is_many
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.progress import reporting
from sgw._runtime.warnings import warn
from sgw._settings import current
from sgw._workflows.transfer.routes import Routes
from sgw._workflows.transfer.values import PendingTransfer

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
        out. Cells that lack a value then get one from all that have one, or from the `reference` if one was
        named: see :doc:`/batches`.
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
        categories, strings, booleans, integers with few distinct values, and floats that count off clusters
        (0.0, 1.0, 2.0 and so on). Other numbers, such as hours, get a weighted mean. `"vote"` counts the
        mass of a cell's matches and nothing else.
    probabilities
        Also write each class's share of the vote. A few whole numbers are then classes, even as floats.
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

    pending = PendingTransfer.of(source, Routes(pairings, target is None, key, current()), unmatched)
    with one_blas_thread():
        for name in checks.listed(obs):
            pending.add_column(name, method, probabilities)
        for name in checks.listed(obsm):
            pending.add_embedding(name)
        if genes is not None or layer is not None:
            pending.add_expression(genes, layer, use_raw)
    pending.write()
