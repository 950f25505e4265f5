"""Runs in which it is known who has no counterpart, to fit the novelty on and to score it by."""

from collections.abc import Iterator

import anndata as ad
import cuts
import numpy as np
import pandas as pd
import scanpy as sc
from cuts import Cut, without
from families import COHORT_PAIRS, PAIRS
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

MOST_CELLS, MIN_CELLS, LEAST_RECALL, MOST_REMOVALS = 2500, 30, 0.8, 4
SAMPLES = {
    **PAIRS,
    **COHORT_PAIRS,
    "lines": ("cellbench_lines", ("celseq2-5cl", "dropseq-3cl")),
    "technologies": ("pancreas_5tech_small", ("indrop", "smartseq2")),
}
SET_ASIDE = {  # no weight, limit or design was chosen on these
    "interneurons": ("interneurons", ("tasic", "zeisel")),
    "organs": ("stomach_intestine", ("stomach", "intestine")),
}
ALL_SAMPLES = SAMPLES | SET_ASIDE
OTHER_TISSUES = {"blood": "pancreas", "ifnb": "species"}


def data_set(sample: str) -> str:
    """Name what is left out together. The files of pancreas have cells in common."""
    name = ALL_SAMPLES[sample][0]
    return "pancreas" if name.startswith("pancreas") else name


def distinct_types(adata, labels) -> pd.Index:
    """List the types that a side's own neighbours tell apart: no method could find the others."""
    points = sc.pp.pca(adata.X, n_comps=min(30, adata.n_obs - 1)) if adata.n_vars > 50 else adata.X
    near = NearestNeighbors(n_neighbors=min(15, adata.n_obs - 1)).fit(points).kneighbors()[1]
    labels = np.asarray(labels, str)
    recall = pd.Series((labels[near] == labels[:, None]).mean(axis=1) > 0.5).groupby(labels).mean()
    return recall.index[recall >= LEAST_RECALL]


def removals(sample: str, *, folder, seed) -> Iterator[tuple[str, Cut]]:
    """Take each of a few distinct types out of the reference in turn, with either sample as the reference."""
    name, names = ALL_SAMPLES[sample]
    for order in (names, names[::-1]):
        whole = cuts.batches(name, order, size=MOST_CELLS, folder=folder, seed=seed)
        known, sizes = whole.reference.obs["cell_type"], whole.truth.value_counts()
        kinds = distinct_types(whole.query, whole.truth).intersection(sizes.index[sizes >= MIN_CELLS])
        kinds = [kind for kind in kinds if (known == kind).sum() >= 10]
        for kind in np.random.default_rng(seed).permutation(kinds)[:MOST_REMOVALS]:
            yield kind, _cut(whole.reference[known != kind], whole.query, whole.truth)


def make_ups(sample: str, *, folder, seed) -> Iterator[Cut]:
    """Yield what else users have: whole, sorted, mixed and small sides, and sides with little in common."""
    name, names = SAMPLES[sample]
    common = {"folder": folder, "seed": seed}
    kinds = np.random.default_rng(seed).permutation(cuts.shared_types(folder, name, names))
    yield cuts.batches(name, names, size=MOST_CELLS, **common)
    yield cuts.batches(name, names, size=150, **common)
    yield cuts.sorted_query(name, names, **common)
    yield cuts.mixed_query(name, names, **common)
    if len(kinds) > 2:
        yield cuts.random_removals(name, names, **common)
    if len(kinds) > 1:
        yield cuts.batches(name, names, without(*kinds[::2]), without(*kinds[1::2]), size=1000, **common)
    if sample in OTHER_TISSUES:
        same_tissue, other = (
            cuts.batches(*SAMPLES[key], size=1000, **common) for key in (sample, OTHER_TISSUES[sample])
        )
        yield _cut(other.reference, same_tissue.query, same_tissue.truth)


def with_doublets(cut: Cut, seed) -> Cut:
    """Add to the query a twentieth as many blends of two cells of different types."""
    truth, values = cut.truth.astype(str).to_numpy(), sparse.csr_matrix(cut.query.X)
    first, second = np.random.default_rng(seed).integers(len(truth), size=(2, len(truth)))
    chosen = np.flatnonzero(truth[first] != truth[second])[: len(truth) // 20]
    blends = ((values[first[chosen]].expm1() + values[second[chosen]].expm1()) / 2).log1p()
    query = ad.AnnData(sparse.vstack([values, blends], "csr"), var=cut.query.var)
    return _cut(cut.reference, query, np.r_[truth, ["doublet"] * len(chosen)])


def _cut(reference, query, truth) -> Cut:
    query = query.copy()
    query.obs["cell_type"] = np.asarray(truth)
    return Cut(reference.copy(), query, "cell_type")
