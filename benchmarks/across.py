"""Cuts across assays and laboratories, in raw counts: from RNA to chromatin, and from study to study."""

import anndata as ad
import cuts
import numpy as np
import pandas as pd
from cuts import ALL, Cut, Shares
from scipy import sparse

import sgw

# One vocabulary for the studies of blood. Not all of them tell naive T cells from memory ones.
SPELLINGS = {
    "B": ("B cells",),
    "NK": ("NK cells",),
    "CD4 T": ("CD4 T cells", "CD4+ T cells", "CD4 naive", "CD4 memory"),
    "CD8 T": ("CD8 T cells", "CD8+ T cells", "CD8 naive", "CD8 memory"),
    "CD14 Mono": ("CD14+ Mono", "CD14+ Monocytes", "CD14+ monocytes"),
    "CD16 Mono": ("FCGR3A+ Mono", "FCGR3A+ Monocytes", "CD16+ monocytes"),
}
COMMON_NAMES = {spelling: name for name, spellings in SPELLINGS.items() for spelling in spellings}


def _counts(folder, name, batch=None) -> ad.AnnData:
    adata = cuts.load(folder, name, counts=False)  # as stored
    return adata if batch is None else adata[adata.obs["batch"] == batch]


def peaks(
    name, first: Shares = ALL, second: Shares = ALL, *, column="cell_type", size=5000, folder, seed
) -> Cut:
    """RNA against the peaks of other cells, each thinned by type, and linked by their coordinates."""
    rng = np.random.default_rng(seed)
    rna = cuts.thin(_counts(folder, f"{name}_rna"), first, size, rng)
    atac = cuts.thin(_counts(folder, f"{name}_other"), second, size, rng)
    del atac.var["gene"]  # a user's peaks come without genes
    links = sgw.pp.link_peaks(rna, atac)
    return Cut(rna, atac, column, options={"links": links}, is_raw=True, is_chromatin=True)


def summed_by_gene(atac: ad.AnnData, links: pd.DataFrame) -> ad.AnnData:
    """Return gene activity: the sum of each gene's peaks."""
    genes, columns = np.unique(links["gene"].to_numpy(), return_inverse=True)
    rows = atac.var_names.get_indexer(links["peak"])
    ones = np.ones(len(links), np.float32)
    membership = sparse.csr_matrix((ones, (rows, columns)), shape=(atac.n_vars, len(genes)))
    return ad.AnnData(atac.X @ membership, atac.obs.copy(), pd.DataFrame(index=genes))


def as_activity(task, *, folder, seed) -> Cut:
    """Replace the peaks by gene activity, so that only the genes' names tie the sides."""
    cut = task(folder=folder, seed=seed)
    cut.query = summed_by_gene(cut.query, cut.options.pop("links"))
    return cut


def shuffled_peaks(task, *, folder, seed) -> Cut:
    """Deal the linked peaks out at random. Each gene keeps its number of links."""
    cut = task(folder=folder, seed=seed)
    links = cut.options["links"]
    links["peak"] = np.random.default_rng(seed).permutation(links["peak"].to_numpy())
    return cut


def stored_activity(name, *, size=6000, folder, seed) -> Cut:
    """RNA against gene activity, which one file holds as two batches."""
    rng = np.random.default_rng(seed)
    sides = [cuts.thin(_counts(folder, name, batch), ALL, size, rng) for batch in ("RNA", "ATAC")]
    return Cut(*sides, "cell_type", is_raw=True, is_chromatin=True)


def laboratories(name, batch, other, other_batch, *, folder, seed) -> Cut:
    """RNA of two whole studies, each with its own genes. A batch of None is the whole file."""
    rng = np.random.default_rng(seed)
    studies = _counts(folder, name, batch), _counts(folder, other, other_batch)
    sides = [cuts.thin(study, ALL, None, rng) for study in studies]
    for side in sides:
        kinds = side.obs["cell_type"].astype(str)
        side.obs["cell_type"] = kinds.replace(COMMON_NAMES).astype("category")
    return Cut(*sides, "cell_type", is_raw=True)
