"""Simulate RNA and peaks of other cells at the size of an atlas, in no more memory than the result takes."""

import anndata as ad
import numpy as np
import pandas as pd
from cuts import Cut
from scipy import sparse

N_LINEAGES, N_SISTERS = 4, 3
N_TYPES = N_LINEAGES * N_SISTERS
N_GENES, N_CHROMOSOMES = 20_000, 20
PEAKS_A_GENE, LINKS_A_GENE = 10, 5  # the others lie between the genes
PEAK_SPACING, PEAK_WIDTH = 10_000, 500
VARYING_SHARE = 0.25  # of genes and of peaks; the rest are alike in all types
FOLLOWING_SHARE = 0.5  # of a varying gene's peaks, so that an eighth of the links carry signal
UMIS, FRAGMENTS = 3_000, 3_500  # in the median cell


def rna_and_peaks(n_rna: int, n_atac: int) -> Cut:
    """Draw a dozen types of unequal size. The links are left to be found from the coordinates."""
    rng = np.random.default_rng(0)
    gene_effects = _effects(N_GENES, rng)
    peak_effects = _effects(N_GENES * PEAKS_A_GENE, rng)

    nearest_gene, slot = np.divmod(np.arange(N_GENES * PEAKS_A_GENE), PEAKS_A_GENE)
    is_linked = slot < LINKS_A_GENE
    gene_varies = gene_effects.any(axis=0)[nearest_gene]
    follows = is_linked & gene_varies & (rng.random(len(slot)) < FOLLOWING_SHARE)
    peak_effects[:, follows] = gene_effects[:, nearest_gene[follows]]

    genes, peaks = _genome()
    rna = _cells(n_rna, gene_effects + rng.normal(0, 1.5, len(genes)), UMIS, genes, rng)
    atac = _cells(n_atac, peak_effects + rng.normal(0, 1, len(peaks)), FRAGMENTS, peaks, rng)
    return Cut(rna, atac, "cell_type", is_raw=True, is_chromatin=True)


def _effects(n_features: int, rng) -> np.ndarray:
    """Return types x features of log fold changes, in which sister types differ less than lineages."""
    lineages = rng.normal(0, 0.8, (N_LINEAGES, n_features)).repeat(N_SISTERS, axis=0)
    sisters = rng.normal(0, 0.4, (N_TYPES, n_features))
    return (lineages + sisters) * (rng.random(n_features) < VARYING_SHARE)


def _genome() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the `.var` of the genes and of the evenly spaced peaks."""
    n_peaks = N_GENES * PEAKS_A_GENE
    numbers, places = np.divmod(np.arange(n_peaks), n_peaks // N_CHROMOSOMES)
    chromosomes = [f"chr{number + 1}" for number in numbers]
    starts = (places + 1) * PEAK_SPACING
    names = [
        f"{chrom}:{start}-{start + PEAK_WIDTH}" for chrom, start in zip(chromosomes, starts, strict=True)
    ]

    genes = pd.DataFrame(index=[f"GENE{number}" for number in range(N_GENES)])
    genes["chrom"] = chromosomes[::PEAKS_A_GENE]
    genes["start"] = starts[::PEAKS_A_GENE]
    genes["end"] = starts[LINKS_A_GENE - 1 :: PEAKS_A_GENE] + PEAK_WIDTH
    genes["strand"] = "+"
    return genes, pd.DataFrame(index=names)


def _cells(n_cells: int, log_rates: np.ndarray, median_depth: int, var: pd.DataFrame, rng) -> ad.AnnData:
    shares = np.geomspace(10, 1, N_TYPES)
    kinds = rng.choice(N_TYPES, n_cells, p=shares / shares.sum())
    depths = np.ceil(rng.lognormal(np.log(median_depth), 0.4, n_cells)).astype(int)
    obs = pd.DataFrame({"cell_type": pd.Categorical([f"type {kind}" for kind in kinds])}).rename(index=str)
    return ad.AnnData(_counts(np.exp(log_rates), kinds, depths, rng), obs, var)


def _counts(rates: np.ndarray, kinds: np.ndarray, depths: np.ndarray, rng) -> sparse.csr_matrix:
    """Draw each cell's reads straight into the final arrays, as stacking parts would double the memory."""
    cumulative = rates.cumsum(axis=1)
    cumulative /= cumulative[:, -1:]
    # There is room for every read to hit another feature. What is never written takes no memory.
    values = np.empty(depths.sum(), np.float32)
    columns = np.empty(depths.sum(), np.int32)
    bounds = np.zeros(len(kinds) + 1, np.int32)
    for row, (kind, depth) in enumerate(zip(kinds, depths, strict=True)):
        draws = np.sort(rng.random(depth))  # sorted ones are looked up faster
        features, counts = np.unique(cumulative[kind].searchsorted(draws), return_counts=True)
        bounds[row + 1] = bounds[row] + len(features)
        filled = slice(bounds[row], bounds[row + 1])
        columns[filled] = features
        values[filled] = counts
    used = slice(bounds[-1])
    return sparse.csr_matrix((values[used], columns[used], bounds), shape=(len(kinds), rates.shape[1]))
