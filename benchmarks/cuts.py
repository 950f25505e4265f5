"""Ways to cut public data into two sides with a known answer, and how that is scored."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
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
INTENSITIES = ("tnbc_mibi", "tcell_flow", "brain_wnv_flow")  # already transformed; other files hold counts


@dataclass
class Cut:
    reference: ad.AnnData
    query: ad.AnnData
    column: str
    use_rep: str | None = None
    options: dict = field(default_factory=dict)  # what else the user knows, as arguments of `align`
    is_raw: bool = False  # both sides hold counts, which a peer must normalise
    is_chromatin: bool = False  # the query holds peaks or gene activity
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
    return _log_normalised(adata) if counts and name not in INTENSITIES else adata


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


def _sides(folder, name, names, rng) -> list[ad.AnnData]:
    """Return two batches, the files whose names end in "_a" and "_b", or, for None, two random halves.

    A batch may also be a `(column, value)` of `.obs`.
    """
    if names is None:
        return halves(load(folder, name), rng)
    if names[0] in ("_a", "_b"):
        return [load(folder, name + ending) for ending in names]
    adata, choices = (
        load(folder, name),
        [("batch", choice) if isinstance(choice, str) else choice for choice in names],
    )
    return [adata[adata.obs[column].astype(str) == value] for column, value in choices]


def batches(name, names, first: Shares = ALL, second: Shares = ALL, *, size=None, folder, seed) -> Cut:
    """Two real samples, each thinned by type."""
    rng = np.random.default_rng(seed)
    sides = _sides(folder, name, names, rng)
    return Cut(thin(sides[0], first, size, rng), thin(sides[1], second, size, rng), "cell_type")


def shared_types(folder, name, names) -> pd.Index:
    """List the types that are large enough to score on both sides, the commonest first."""
    counts = pd.concat(
        [side.obs["cell_type"].value_counts() for side in _sides(folder, name, names, None)], axis=1
    )
    least = counts.fillna(0).min(axis=1).drop("undefined", errors="ignore")
    return least[least >= SMALLEST_SCORED_TYPE].sort_values(ascending=False, kind="stable").index


def random_removals(name, names, *, folder, seed) -> Cut:
    """Remove a quarter of the shared types from the reference, and a quarter from the query."""
    kinds = np.random.default_rng([seed, len(name)]).permutation(shared_types(folder, name, names))
    count = max(len(kinds) // 4, 1)
    shares = without(*kinds[:count]), without(*kinds[count : 2 * count])
    return batches(name, names, *shares, size=3000, folder=folder, seed=seed)


def sorted_query(name, names, *, folder, seed) -> Cut:
    """Keep one type in the query. The seed counts down from the commonest."""
    kinds = shared_types(folder, name, names)
    others = set(_sides(folder, name, names, None)[1].obs["cell_type"]) - {kinds[seed % len(kinds)]}
    return batches(name, names, ALL, without(*others), size=3000, folder=folder, seed=seed)


def mixed_query(name, names, *, folder, seed) -> Cut:
    """Give the query two samples: half of the reference's own, and the other. Odd seeds swap their roles."""
    rng = np.random.default_rng(seed)
    reference_sample, other = _sides(folder, name, names, rng)[:: (-1) ** seed]
    reference, rest = halves(reference_sample, rng)
    query = ad.concat([thin(rest, ALL, 1500, rng), thin(other, ALL, 1500, rng)], index_unique="-")
    return Cut(thin(reference, ALL, 3000, rng), query, "cell_type")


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


def gated(name, names, size=5000, *, folder, seed) -> Cut:
    """Take two whole studies. Cells that the gates left undefined are aligned, but not scored."""
    cut = batches(name, names, size=size, folder=folder, seed=seed)
    cut.reference.obs["cell_type"] = cut.reference.obs["cell_type"].cat.remove_categories("undefined")
    cut.truth = cut.truth.cat.remove_categories("undefined")
    return cut


def branches(n_genes, batch_effect, *, folder, seed) -> Cut:
    """Simulate a tree, in which each side has one branch of its own. Fewer genes make it noisier."""
    sides = sgw.datasets.branching_trajectory(800, n_genes, batch_effect=batch_effect, rng=seed)
    return Cut(*map(_log_normalised, sides), "cell_type")


def embedded(adata, points) -> ad.AnnData:
    return ad.AnnData(obs=adata.obs.copy(), obsm={"X_emb": np.asarray(points)})


def own_pca(sides) -> list[ad.AnnData]:
    """Embed each side apart. Its features stay in `.obsm`, where only a benchmark looks."""
    apart = [embedded(side, sc.pp.pca(side.X, n_comps=n)) for side, n in zip(sides, (10, 15), strict=True)]
    for embedded_side, side in zip(apart, sides, strict=True):
        embedded_side.obsm["withheld"] = side.X.copy()
    return apart


def batches_apart(*args, **options) -> Cut:
    """Two batches, each in its own PCA, the features withheld."""
    cut = batches(*args, **options)
    cut.query.obs["cell_type"] = cut.truth
    return Cut(*own_pca([cut.reference, cut.query]), "cell_type", "X_emb")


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
    sides = [embedded(s, s.obsm["X_umap"]) for s in sides] if umap else own_pca(sides)
    return Cut(*sides, "pseudotime", "X_emb")


def assays(names, first: Shares = ALL, second: Shares = ALL, *, size=None, folder, seed) -> Cut:
    """Two assays of the same cells, rows scaled to unit length as SCOT's authors do."""
    rng = np.random.default_rng(seed)
    sides = [load(folder, name, counts=False) for name in names]
    sides = [thin(side, shares, size, rng) for side, shares in zip(sides, (first, second), strict=True)]
    return Cut(*(embedded(side, normalize(side.X)) for side in sides), "cell_type", "X_emb")


def is_right(cut: Cut, predicted: pd.Series) -> pd.Series:
    """Tell which query cells got their own label or, where the reference lacks it, none."""
    truth, predicted = cut.truth.astype(object), predicted.astype(object)
    return (predicted == truth).where(truth.isin(set(cut.reference.obs[cut.column])), predicted.isna())


def share_of_cells(cut: Cut, predicted: pd.Series) -> float:
    """Return the share of all cells that are right, for labels."""
    if pd.api.types.is_numeric_dtype(cut.truth):
        return np.nan
    return float(is_right(cut, predicted)[cut.truth.notna()].mean())


def score(cut: Cut, predicted: pd.Series, smallest: int = SMALLEST_SCORED_TYPE) -> float:
    """Score labels by the mean accuracy over types, and numbers by rank correlation times coverage."""
    if pd.api.types.is_numeric_dtype(cut.truth):
        known = cut.reference.obs[cut.column]
        inside = cut.truth.between(known.min(), known.max())
        valued = inside & predicted.notna()
        if predicted[valued].nunique() < 2:
            return 0.0
        return float(spearmanr(cut.truth[valued], predicted[valued])[0] * valued.sum() / inside.sum())
    by_type = is_right(cut, predicted).astype(float).groupby(cut.truth.astype(object)).agg(["mean", "size"])
    return float(by_type.loc[by_type["size"] >= min(smallest, by_type["size"].max()), "mean"].mean())


def without(*kinds: str) -> dict[str, float]:
    return dict.fromkeys(kinds, 0.0)
