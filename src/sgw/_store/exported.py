"""A prepared reference that stands alone: the kept cells, and how many of the atlas's each stands for."""

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw import __version__
from sgw._input.features import Features
from sgw._input.labels import as_labels, is_quantity
from sgw._input.matrix import Matrix
from sgw._input.objects import computed, table_in_memory
from sgw._store.layout import PREPARED, PREPARED_FRAME, PREPARED_ID
from sgw._store.prepared import checksum, is_prepared
from sgw._store.reading import read_ids

CONTENTS_NOTICE = (
    "It holds the names and the expression of {:,} of the atlas's {:,} cells: share it accordingly."
)


def write_exported(
    exported: AnnData,
    atlas: AnnData,
    kept_rows: np.ndarray,
    labels: pd.DataFrame,
    source: Features | Matrix,
    name: str,
) -> str:
    """Make a prepared reference of the object with an atlas's `kept_rows`, and return what it holds.

    `labels` are columns of the whole atlas, and `source` is what `exported` is aligned by.
    """
    stored = {key: computed(atlas.uns[PREPARED][key]) for key in atlas.uns[PREPARED] if key != "values"}
    ids = read_ids(atlas, PREPARED_ID, "adata")[kept_rows]
    if "hosts" in stored:  # otherwise the atlas is itself an export, and has its weights and sizes
        hosts = np.asarray(stored.pop("hosts"))
        stored |= {"n_cells": len(hosts), "weights": np.bincount(hosts[hosts >= 0], minlength=len(kept_rows))}
        stored["sizes"] = {
            column: _label_sizes(labels[column], kept_rows)
            for column in labels
            if not is_quantity(labels[column])
        }
    stored["sizes"] = {column: sizes for column, sizes in stored["sizes"].items() if column in labels}
    stored["arguments"] = {
        key: value for key, value in stored["arguments"].items() if key not in ("layer", "use_raw")
    }
    stored |= {"checksum": checksum(source, np.argsort(ids)), "name": name, "sgw_version": __version__}
    stored["contents"] = CONTENTS_NOTICE.format(len(kept_rows), stored["n_cells"])
    exported.obs[PREPARED_ID] = ids
    exported.uns[PREPARED] = stored
    frame = np.asarray(atlas.obsm[PREPARED_FRAME])[kept_rows]
    # Rounded to float16, the frame compresses to half the size. The first column stays exact, as queries
    # recognise the frame by it.
    frame[:, 1:] = frame[:, 1:].astype(np.float16)
    exported.obsm[PREPARED_FRAME] = frame
    return str(stored["contents"])


def _label_sizes(values: pd.Series, kept_rows: np.ndarray) -> pd.DataFrame:
    """Count each label's cells in the atlas, and among those that are kept."""
    labels = as_labels(values)
    sizes = {
        "n_cells": labels.value_counts(sort=False),
        "n_kept": labels.iloc[kept_rows].value_counts(sort=False),
    }
    table = pd.DataFrame(sizes)
    return table.set_axis(table.index.astype(object)).reset_index(names="label").rename(index=str)


def atlas_weights(adata: AnnData) -> np.ndarray | None:
    """Return for each cell of an exported reference how many of the atlas's it stands for; else None."""
    stored = adata.uns[PREPARED] if is_prepared(adata) and PREPARED_ID in adata.obs.columns else {}
    if "weights" not in stored:
        return None
    numbers = read_ids(adata, PREPARED_ID, "adata1") - int(computed(stored["first_id"]))
    positions = pd.Index(np.asarray(stored["kept"])).get_indexer(numbers)
    return np.where(positions >= 0, np.asarray(stored["weights"])[positions], 1.0)


def atlas_sizes(adata: AnnData, column: str, labels: pd.Categorical) -> np.ndarray | None:
    """Return `atlas_weights` such that each label's cells add up to its size in the atlas, if known."""
    weights = atlas_weights(adata)
    if weights is None or len(weights) != len(adata.uns[PREPARED]["kept"]):
        return weights
    table = adata.uns[PREPARED]["sizes"].get(column)
    if table is None:
        return weights
    sizes = table_in_memory(table).astype({"label": object}).set_index("label")
    sizes = sizes.reindex(labels.categories, fill_value=0)
    if not np.array_equal(sizes["n_kept"], labels.value_counts()):  # cells have been relabelled since
        return weights
    label_weights = sizes["n_cells"].to_numpy(float) / np.maximum(sizes["n_kept"].to_numpy(), 1)
    return np.where(labels.codes >= 0, label_weights[labels.codes], weights)
