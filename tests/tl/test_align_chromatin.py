"""RNA against peaks or gene activity, and RNA in which each gene has its own scale on each side."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from simulated import accuracy, assert_same_plan, plan, round_trip
from sklearn.neighbors import KNeighborsClassifier

import sgw

N_GENES, PEAKS_A_GENE = 600, 3
GENES = pd.Index([f"Gene{number}" for number in range(N_GENES)])
PEAKS = pd.Index([f"chr1:{start}-{start + 500}" for start in range(0, 2000 * N_GENES * PEAKS_A_GENE, 2000)])
LINKS = pd.DataFrame({"gene": GENES.repeat(PEAKS_A_GENE), "peak": PEAKS})
EVEN = dict.fromkeys("ABCD", 100)
SEEDS = range(3)


def effects(kinds, tissue=0):
    """Return cells x genes on the log scale. Each type raises a random sixth of the genes."""
    is_raised = np.random.default_rng(tissue).random((8, N_GENES)) < 1 / 6
    return 1.5 * is_raised[[ord(kind) - 65 for kind in kinds]]


def drawn(log_rates, kinds, names, depth, rng):
    depths = depth * rng.lognormal(0, 0.4, (len(kinds), 1))
    rates = np.exp(log_rates)
    counts = rng.poisson(depths * rates / rates.sum(axis=1, keepdims=True))
    obs = pd.DataFrame({"kind": pd.Categorical(kinds)}, [f"{names[0]}-{row}" for row in range(len(kinds))])
    return ad.AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs, pd.DataFrame(index=names))


def shuffled_kinds(sizes, rng):
    return rng.permutation(np.repeat(list(sizes), list(sizes.values())))


def rna(sizes=EVEN, seed=0, gene_scales=0.0):
    """`gene_scales` is the deviation of the log of a factor that each gene has on this side alone."""
    rng = np.random.default_rng([seed, 1])
    kinds = shuffled_kinds(sizes, rng)
    levels = np.random.default_rng(99).normal(size=N_GENES) + gene_scales * rng.normal(size=N_GENES)
    return drawn(levels + effects(kinds), kinds, GENES, 400, rng)


def atac(sizes=EVEN, seed=0, tissue=0):
    """One peak of each gene follows it. The others differ between the types too, but in unrelated ways."""
    rng = np.random.default_rng([seed, 2])
    kinds = shuffled_kinds(sizes, rng)
    by_peak = np.stack([effects(kinds, tissue + 10 * place) for place in range(PEAKS_A_GENE)], axis=2)
    levels = 0.7 * np.random.default_rng(98).normal(size=len(PEAKS))
    return drawn(levels + by_peak.reshape(len(kinds), -1), kinds, PEAKS, 250, rng)


def gene_activity(peaks):
    sums = sparse.kron(sparse.identity(N_GENES), np.ones((PEAKS_A_GENE, 1)), "csr")
    return ad.AnnData((peaks.X @ sums).astype(np.float32), peaks.obs, pd.DataFrame(index=GENES))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("is_binary", [False, True])
def test_raw_peaks_are_labelled(seed, is_binary):
    reference, query = rna(seed=seed), atac({"A": 200, "B": 100, "C": 60, "D": 40}, seed)
    query.X = query.X.sign() if is_binary else query.X
    sgw.tl.align(reference, query, links=LINKS)
    assert accuracy(reference, query) > 0.97
    assert accuracy(query, reference) > 0.97


@pytest.mark.parametrize("seed", SEEDS)
def test_gene_activity_needs_no_argument(seed):
    reference, query = rna(seed=seed), gene_activity(atac(seed=seed))
    sgw.tl.align(reference, query)
    assert accuracy(reference, query) > 0.9
    assert query.uns["sgw"]["params"]["mode"] == "links"


@pytest.mark.parametrize("seed", SEEDS)
def test_a_few_hundred_cells_of_two_lines(seed):
    reference, query = rna({"A": 120, "B": 60}, seed), atac({"A": 70, "B": 130}, seed)
    sgw.tl.align(reference, query, links=LINKS)
    assert accuracy(reference, query) > 0.97


@pytest.mark.parametrize("seed", SEEDS)
def test_a_reference_with_half_of_the_types_labels_only_those(seed):
    reference, query = rna(dict.fromkeys("ABC", 100), seed), atac(dict.fromkeys("ABCDEF", 100), seed)
    sgw.tl.align(reference, query, links=LINKS)
    assert accuracy(reference, query) > 0.9


@pytest.mark.parametrize("seed", SEEDS)
def test_shuffled_links_are_flagged(seed):
    links = LINKS.assign(gene=np.random.default_rng(seed).permutation(LINKS["gene"]))
    with pytest.warns(sgw.AmbiguityWarning, match="bear each other out"):
        sgw.tl.align(rna(seed=seed), atac(seed=seed), links=links, overlap="full")


@pytest.mark.parametrize("seed", SEEDS)
def test_peaks_of_another_tissue_are_flagged(seed):
    with pytest.warns(sgw.AmbiguityWarning, match="bear each other out"):
        sgw.tl.align(rna(seed=seed), atac(seed=seed, tissue=1), links=LINKS, overlap="full")


@pytest.mark.parametrize("seed", SEEDS)
def test_rna_in_which_each_gene_has_its_own_scale(seed):
    reference, query = rna(seed=seed, gene_scales=2), rna(seed=seed + 10, gene_scales=2)
    sgw.tl.align(reference, query)
    assert accuracy(reference, query) > 0.95


@pytest.mark.parametrize("seed", SEEDS)
def test_unrelated_types_of_one_assay_are_not_taken_for_another_scale(seed):
    reference, query = rna({"A": 100, "B": 100}, seed), rna({"C": 100, "D": 100}, seed + 10)
    with pytest.warns(sgw.SgwWarning, match="Next to nothing matched"):
        sgw.tl.align(reference, query)


def test_the_depth_of_a_cell_does_not_decide_its_place():
    reference, query = rna(), atac()
    sgw.tl.align(reference, query, links=LINKS)
    sgw.tl.integrate(reference, query)
    depths = np.log(query.X.sum(axis=1).A1)
    within_types = pd.DataFrame(query.obsm["X_sgw"]).groupby(query.obs["kind"].to_numpy(), observed=True)
    offsets = within_types.transform(lambda values: values - values.mean())
    assert offsets.loc[:, offsets.std() > 0].corrwith(pd.Series(depths)).abs().max() < 0.3


def test_dense_peaks_give_the_same_result():
    reference, query = rna(), atac()
    expected = plan(*sgw.tl.align(reference, query, links=LINKS, copy=True))
    query.X = query.X.toarray()
    assert_same_plan(plan(*sgw.tl.align(reference, query, links=LINKS, copy=True)), expected)


@pytest.mark.parametrize("by_type", [False, True])
def test_peaks_without_links_get_a_message_that_says_how_to_link_them(by_type):
    query = atac()
    if by_type:
        query.var_names = [f"region{number}" for number in range(query.n_vars)]
        query.var["feature_types"] = "Peaks"
    with pytest.warns(sgw.SgwWarning) as caught:
        sgw.tl.align(rna(), query)
    assert "sgw.pp.link_peaks" in str(caught[0].message)


@pytest.mark.parametrize("as_activity", [False, True])
def test_embedding_imputation_and_the_table_follow_after_saving(as_activity, tmp_path):
    reference, query = rna(), atac(EVEN | {"E": 80})
    query = gene_activity(query) if as_activity else query
    sgw.tl.align(reference, query, links=None if as_activity else LINKS)
    reference, query = round_trip(reference, tmp_path / "rna.h5ad"), round_trip(query, tmp_path / "atac.zarr")
    is_shared = (query.obs["kind"] != "E").to_numpy()

    sgw.tl.integrate(reference, query)
    vote = KNeighborsClassifier().fit(reference.obsm["X_sgw"], reference.obs["kind"].astype(str))
    assert (vote.predict(query.obsm["X_sgw"]) == query.obs["kind"].astype(str))[is_shared].mean() > 0.9

    sgw.tl.transfer(reference, query, layer="X")
    imputed = query.obsm["expression_sgw"][is_shared].dropna()
    truth = reference.to_df().groupby(reference.obs["kind"], observed=True).mean()
    means = imputed.groupby(query.obs["kind"], observed=True).mean()
    assert (means - means.mean()).corrwith(truth - truth.mean(), axis=1).min() > 0.9

    table = sgw.get.populations(reference, query, groupby="kind")
    assert sorted(table["verdict"]) == sorted(["new"] + ["changed" if as_activity else "undetermined"] * 4)


def test_a_prepared_reference_takes_queries_of_peaks_and_of_gene_activity(tmp_path):
    reference = ad.concat(
        [rna(seed=seed, gene_scales=0.2) for seed in (0, 1)], label="donor", index_unique="-"
    )
    sgw.pp.prepare_reference(reference, batch_key="donor")
    reference = round_trip(reference, tmp_path / "reference.h5ad")
    queries = [atac(seed=1), atac(seed=2)]
    sgw.tl.align(reference, queries, links=LINKS)
    assert min(accuracy(reference, query) for query in queries) > 0.97
    activity = gene_activity(atac())
    sgw.tl.align(reference, activity)
    assert accuracy(reference, activity) > 0.9
