"""Alignment tasks with known answers, cut from public data, and how each is scored."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy.stats import spearmanr
from sklearn.preprocessing import normalize

import sgw

SMALLEST_SCORED_TYPE = 20
Shares = Mapping[str, float]  # the share of a cell type that one side keeps; 1 when not named
ALL: Shares = {}


@dataclass
class Cut:
    reference: ad.AnnData
    query: ad.AnnData
    column: str
    use_rep: str | None = None
    truth: pd.Series = field(init=False)

    def __post_init__(self):
        self.reference.obs = self.reference.obs[[self.column]].set_axis(_names("r", self.reference))
        self.truth = self.query.obs[self.column].set_axis(_names("q", self.query))
        self.query.obs = pd.DataFrame(index=self.truth.index)


def _names(prefix, adata):
    return [f"{prefix}{row}" for row in range(adata.n_obs)]


@cache
def load(folder: Path, name: str, counts: bool = True) -> ad.AnnData:
    adata = ad.read_h5ad(folder / f"{name}.h5ad")
    adata.obsm.clear()
    return _log_normalised(adata) if counts else adata


def _log_normalised(adata) -> ad.AnnData:
    adata = adata[np.asarray(adata.X.sum(axis=1)).ravel() > 0].copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def thin(adata, shares: Shares, size, rng) -> ad.AnnData:
    """Keep each type's share, at most `size` cells in all, in random order."""
    share = adata.obs["cell_type"].astype(str).map(lambda kind: shares.get(kind, 1.0)).to_numpy()
    return adata[rng.permutation(np.flatnonzero(rng.random(adata.n_obs) < share))[:size]].copy()


def halves(adata, rng) -> list[ad.AnnData]:
    return [adata[rows] for rows in np.array_split(rng.permutation(adata.n_obs), 2)]


def batches(name, names, first: Shares = ALL, second: Shares = ALL, *, size=None, folder, seed) -> Cut:
    """Two real batches or, when `names` is None, two random halves."""
    adata, rng = load(folder, name), np.random.default_rng(seed)
    sides = [adata[adata.obs["batch"] == batch] for batch in names] if names else halves(adata, rng)
    return Cut(thin(sides[0], first, size, rng), thin(sides[1], second, size, rng), "cell_type")


def random_batches(name, *, disjoint=False, folder, seed) -> Cut:
    """Two batches drawn at random, with types removed or thinned at random, at a random size."""
    adata, rng = load(folder, name), np.random.default_rng([seed, len(name)])
    names = rng.choice(adata.obs["batch"].cat.categories, 2, replace=False)
    counts = pd.crosstab(adata.obs["cell_type"], adata.obs["batch"])[names].drop("undefined", errors="ignore")
    shares = [without("undefined"), without("undefined")]
    by_size = counts.min(axis=1).sort_values(ascending=False, kind="stable").index
    for rank, kind in enumerate(counts.index.drop(by_size[0]) if not disjoint else by_size):
        if disjoint:  # the two commonest go to different sides, so that neither is empty
            shares[(rank + seed) % 2 if rank < 2 else rng.integers(2)][kind] = 0
        else:  # the commonest is left whole, so that the two sides overlap
            shares[rng.integers(2)][kind] = rng.choice([0, 0.3, 1], p=[0.35, 0.2, 0.45])
    return batches(name, tuple(names), *shares, size=rng.choice([200, 600, 2500]), folder=folder, seed=seed)


def studies(names, size=5000, *, folder, seed) -> Cut:
    """Take two studies of nine proteins. Cells that the gates left undefined are aligned, but not scored."""
    cut = nine_proteins(names, size=size, folder=folder, seed=seed)
    cut.reference.obs["cell_type"] = cut.reference.obs["cell_type"].cat.remove_categories("undefined")
    cut.truth = cut.truth.cat.remove_categories("undefined")
    return cut


def branches(n_genes, batch_effect, *, folder, seed) -> Cut:
    """Simulate a tree, in which each side has one branch of its own. Fewer genes make it noisier."""
    sides = sgw.datasets.branching_trajectory(800, n_genes, batch_effect=batch_effect, rng=seed)
    return Cut(*map(_log_normalised, sides), "cell_type")


def _embedded(adata, points) -> ad.AnnData:
    return ad.AnnData(obs=adata.obs.copy(), obsm={"X_emb": np.asarray(points)})


def _own_pca(sides) -> list[ad.AnnData]:
    return [_embedded(side, sc.pp.pca(side.X, n_comps=n)) for side, n in zip(sides, (10, 15), strict=True)]


def batches_apart(*args, **options) -> Cut:
    """Two batches, each in its own PCA, the features withheld."""
    cut = batches(*args, **options)
    cut.query.obs["cell_type"] = cut.truth
    return Cut(*_own_pca([cut.reference, cut.query]), "cell_type", "X_emb")


def trajectory(
    name, first=(0, 1), second=(0, 1), *, size=None, umap=False, lineage=None, folder, seed
) -> Cut:
    """Disjoint halves of a trajectory, each kept between two quantiles of pseudotime, embedded apart."""
    adata, rng = load(folder, name), np.random.default_rng(seed)
    adata = adata if lineage is None else adata[adata.obs[f"weight_lineage{lineage}"] > 0.9]
    adata = adata[adata.obs["pseudotime"].notna()].copy()
    adata.obs["rank"] = adata.obs["pseudotime"].rank(pct=True)
    sides = [half[:size].copy() for half in halves(adata, rng)]
    if umap:
        for index, side in enumerate(sides):
            sc.pp.pca(side, n_comps=10)
            sc.pp.neighbors(side, n_neighbors=30)
            sc.tl.umap(side, n_components=2 + index, random_state=seed + index)
    sides = [s[s.obs["rank"].between(*span)] for s, span in zip(sides, (first, second), strict=True)]
    sides = [_embedded(s, s.obsm["X_umap"]) for s in sides] if umap else _own_pca(sides)
    return Cut(*sides, "pseudotime", "X_emb")


def assays(names, first: Shares = ALL, second: Shares = ALL, *, size=None, folder, seed) -> Cut:
    """Two assays of the same cells, rows scaled to unit length as SCOT's authors do."""
    rng = np.random.default_rng(seed)
    sides = [load(folder, name, counts=False) for name in names]
    sides = [thin(side, shares, size, rng) for side, shares in zip(sides, (first, second), strict=True)]
    return Cut(*(_embedded(side, normalize(side.X)) for side in sides), "cell_type", "X_emb")


def is_right(cut: Cut, predicted: pd.Series) -> pd.Series:
    """Tell which query cells got their own label or, where the reference lacks it, none."""
    truth, predicted = cut.truth.astype(object), predicted.astype(object)
    return (predicted == truth).where(truth.isin(set(cut.reference.obs[cut.column])), predicted.isna())


def score(cut: Cut, predicted: pd.Series) -> float:
    """Score labels by the mean accuracy over types, and numbers by rank correlation times coverage."""
    if pd.api.types.is_numeric_dtype(cut.truth):
        known = cut.reference.obs[cut.column]
        inside = cut.truth.between(known.min(), known.max())
        valued = inside & predicted.notna()
        if predicted[valued].nunique() < 2:
            return 0.0
        return float(spearmanr(cut.truth[valued], predicted[valued])[0] * valued.sum() / inside.sum())
    by_type = is_right(cut, predicted).astype(float).groupby(cut.truth.astype(object)).agg(["mean", "size"])
    return float(
        by_type.loc[by_type["size"] >= min(SMALLEST_SCORED_TYPE, by_type["size"].max()), "mean"].mean()
    )


def without(*kinds: str) -> dict[str, float]:
    return dict.fromkeys(kinds, 0.0)


pancreas = partial(batches, "pancreas_baron_seg", ("baron", "segerstolpe"))
pancreas_back = partial(batches, "pancreas_baron_seg", ("segerstolpe", "baron"))
ifnb = partial(batches, "kang_ifnb", ("ctrl", "stim"))
ifnb_back = partial(batches, "kang_ifnb", ("stim", "ctrl"))
lines = partial(batches, "cellbench_lines")
protein = partial(batches, "pbmc_asap_cite_protein")
technologies = partial(batches, "pancreas_5tech_small")
nine_proteins = partial(batches, "citeseq_13studies_protein", size=3000)
myeloid = partial(trajectory, "paul15_myeloid")
endocrine = partial(trajectory, "pancreas_endocrinogenesis")
SNARE, SCGEM = ("snare_rna", "snare_atac"), ("scgem_rna", "scgem_methylation")
B, CD4, CD8, CD14, CD16 = "B cells", "CD4 T cells", "CD8 T cells", "CD14+ Monocytes", "FCGR3A+ Monocytes"
GATED = without("undefined")
LARGE_STUDIES = (
    "hao_2020",
    "triana_2021",
    "stuart_2019",
    "kotliarov_2020",
    "witkowski_2020",
    "granja_2019_pbmc",
)
WITH_BATCHES = (
    "pancreas_baron_seg",
    "kang_ifnb",
    "cellbench_lines",
    "pbmc_asap_cite_protein",
    "pancreas_5tech_small",
    "citeseq_13studies_protein",
)

FAMILIES: dict[str, dict[str, Callable[..., Cut]]] = {
    "batches": {
        "pancreas-whole": pancreas,
        "pancreas-partial": partial(pancreas, without("beta"), without("ductal")),
        "pancreas-slight": partial(pancreas_back, without("ductal", "gamma"), without("alpha", "delta")),
        "ifnb-whole": ifnb,
        "ifnb-partial": partial(ifnb, without(B), without(CD8)),
        "lines-3-to-5": partial(lines, ("dropseq-3cl", "celseq2-5cl")),
        "lines-partial": partial(lines, ("celseq2-5cl", "dropseq-3cl"), without("HCC827"), without("H1975")),
        "protein-partial": partial(protein, ("CITE_ctrl", "ASAP_ctrl"), without("Bcell"), without("Myeloid")),
    },
    "more-batches": {
        "pancreas-no-delta": partial(pancreas, without("delta"), without("gamma")),
        "pancreas-no-alpha": partial(pancreas_back, without("alpha"), without("beta")),
        "pancreas-no-gamma": partial(pancreas_back, without("gamma")),
        "pancreas-skewed": partial(pancreas, {"alpha": 0.05, "ductal": 0.1}, {"beta": 0.3}),
        "pancreas-150": partial(pancreas, without("ductal"), size=150),
        "ifnb-no-cd8": partial(ifnb, without(CD8), without(B)),
        "ifnb-no-cd16": partial(ifnb_back, without(CD16), without(CD4)),
        "ifnb-no-myeloid": partial(ifnb, without(CD14, CD16), without(B)),
        "ifnb-subset": partial(ifnb_back, {}, without(B, CD4, CD8)),
        "ifnb-skewed": partial(ifnb_back, {CD4: 0.15, CD14: 0.15}, {B: 0.2, CD16: 0.3}),
        "ifnb-150": partial(ifnb, without(B), size=150),
        "lines-5-to-3": partial(lines, ("celseq2-5cl", "celseq2-3cl"), without("H2228")),
        "lines-one-shared": partial(
            lines, ("dropseq-3cl", "celseq2-3cl"), without("H1975"), without("H2228")
        ),
        "lines-100": partial(lines, ("celseq2-3cl", "dropseq-3cl"), size=100),
        "protein-stim": partial(protein, ("CITE_ctrl", "ASAP_stim")),
        "protein-no-nk": partial(protein, ("ASAP_stim", "CITE_stim"), without("NK"), without("Bcell")),
        "protein-no-t": partial(protein, ("CITE_stim", "CITE_ctrl"), without("Tcell"), without("Myeloid")),
        "protein-few-t": partial(protein, ("ASAP_ctrl", "CITE_ctrl"), {"Tcell": 0.05}),
        "tech-whole": partial(technologies, ("indrop", "smartseq2")),
        "tech-partial": partial(technologies, ("celseq2", "celseq"), without("ductal"), without("beta")),
        "tech-no-beta": partial(technologies, ("smartseq2", "fluidigmc1"), without("beta")),
        "nine-whole": partial(nine_proteins, ("hao_2020", "triana_2021"), GATED, GATED),
        "nine-partial": partial(
            nine_proteins, ("stuart_2019", "kotliarov_2020"), GATED | without("B"), GATED | without("NK")
        ),
        "nine-no-cd8": partial(
            nine_proteins, ("10X_pbmc_10k", "granja_2019_pbmc"), GATED | without("CD8 T"), GATED
        ),
        "endocrine-halves": partial(
            batches, "pancreas_endocrinogenesis", None, without("Beta"), without("Ductal")
        ),
        "myeloid-halves": partial(
            batches, "paul15_myeloid", None, without("Erythrocyte"), {"Monocytes": 0.2}
        ),
    },
    "random-batches": {name: partial(random_batches, name) for name in WITH_BATCHES},
    "nothing-shared": {name: partial(random_batches, name, disjoint=True) for name in WITH_BATCHES},
    "studies": {f"{pair[0]}-{pair[1]}": partial(studies, pair) for pair in pairwise(LARGE_STUDIES)},
    "branches": {
        f"{n_genes}-genes-{effect}": partial(branches, n_genes, effect)
        for n_genes in (30, 60)
        for effect in (0.2, 0.6)
    },
    "geometry": {
        "myeloid-pca": myeloid,
        "myeloid-pca-partial": partial(myeloid, (0, 0.9), (0.1, 1)),
        "myeloid-umap": partial(myeloid, (0, 0.93), (0.03, 1), umap=True),
        "endocrine-pca": endocrine,
        "endocrine-pca-subset": partial(endocrine, (0, 1), (0, 0.7)),
        "snare": partial(assays, SNARE),
        "snare-subset": partial(assays, SNARE, {}, without("K562")),
        "scgem": partial(assays, SCGEM),
    },
    "more-geometry": {
        "myeloid-300": partial(myeloid, size=300),
        "myeloid-subset": partial(myeloid, (0, 1), (0, 0.75)),
        "myeloid-late": partial(myeloid, (0.2, 1), (0, 1)),
        "lineage-1": partial(myeloid, (0, 1), (0, 0.8), lineage=1),
        "lineage-2": partial(myeloid, (0.1, 1), (0, 0.9), lineage=2),
        "endocrine-120": partial(endocrine, size=120),
        "endocrine-partial": partial(endocrine, (0, 0.85), (0.15, 1)),
        "endocrine-late": partial(endocrine, (0, 1), (0.3, 1)),
        "endocrine-umap": partial(endocrine, (0, 0.95), (0.05, 1), umap=True),
        "snare-400": partial(assays, SNARE[::-1], size=400),
        "snare-no-bj": partial(assays, SNARE, {}, without("BJ")),
        "snare-extra": partial(assays, SNARE, without("K562")),
        "scgem-back": partial(assays, SCGEM[::-1]),
        "scgem-subset": partial(assays, SCGEM, {}, without("iPS")),
        "ifnb-apart": partial(batches_apart, "kang_ifnb", ("ctrl", "stim")),
        "ifnb-apart-subset": partial(batches_apart, "kang_ifnb", ("ctrl", "stim"), {}, without(B)),
        "pancreas-apart": partial(batches_apart, "pancreas_baron_seg", ("baron", "segerstolpe")),
        "pancreas-halves": partial(batches_apart, "pancreas_baron_seg", None, without("delta")),
        "protein-apart": partial(
            batches_apart, "pbmc_asap_cite_protein", ("CITE_ctrl", "ASAP_ctrl"), size=2000
        ),
        "endocrine-types": partial(batches_apart, "pancreas_endocrinogenesis", None),
        "myeloid-types": partial(batches_apart, "paul15_myeloid", None),
    },
}
