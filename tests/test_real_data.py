"""A few cuts of public data. The accuracy benchmark has them all."""

from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from scipy import sparse
from simulated import align_quietly

import sgw

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not in ../shared/data")

SEEDS = range(3)


@pytest.fixture
def cuts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import cuts

    return cuts


@pytest.fixture
def families(cuts):
    import families

    return families


def labels_by_seed(cut):
    """Return the query's labels for several values of `rng`."""
    labels = []
    for seed in SEEDS:
        align_quietly(cut.reference, cut.query, use_rep=cut.use_rep, rng=seed)
        sgw.tl.transfer(cut.reference, cut.query, obs=cut.column)
        labels.append(cut.query.obs[f"{cut.column}_sgw"])
    return labels


def assert_above(values, median, floor):
    assert np.median(values) > median, values
    assert np.min(values) > floor, values


@pytest.mark.parametrize(
    ("family", "task", "least"),
    [
        ("batches", "pancreas-whole", 0.96),
        ("batches", "pancreas-slight", 0.95),
        ("batches", "ifnb-whole", 0.86),
        ("batches", "lines-partial", 0.95),
        ("hard", "worm", 0.85),
        ("geometry", "myeloid-pca", 0.85),
        ("geometry", "endocrine-pca", 0.95),
        ("geometry", "snare", 0.85),
    ],
)
def test_default_arguments_score_well(cuts, families, family, task, least):
    cut = families.FAMILIES[family][task](folder=DATA, seed=0)
    assert_above([cuts.score(cut, labels) for labels in labels_by_seed(cut)], least, least - 0.05)


def test_mouse_cells_get_their_own_human_label(cuts, families):
    cut = families.FAMILIES["hard"]["species"](folder=DATA, seed=0)
    runs, truth = labels_by_seed(cut), cut.truth.astype(str)
    assert_above([cuts.score(cut, labels) for labels in runs], 0.9, 0.85)
    assert_above([(labels.astype(str) == truth)[labels.notna()].mean() for labels in runs], 0.9, 0.9)
    for name in ("alpha", "beta", "delta", "ductal", "endothelial", "macrophage"):
        assert_above([(labels[truth == name] == name).mean() for labels in runs], 0.85, 0.8)


def test_later_neurons_are_labelled_as_far_as_the_reference_reaches(cuts):
    worm = cuts.load(DATA, "worm_embryo")
    reference, query = (worm[worm.obs["batch"] == f"{minutes}_minutes"].copy() for minutes in (400, 500))
    is_reached = query.obs["embryo_time"] <= reference.obs["embryo_time"].quantile(0.95)
    for seed in SEEDS:
        sgw.tl.align(reference, query, rng=seed)
        sgw.tl.transfer(reference, query, obs="cell_type")
        is_right = query.obs["cell_type_sgw"].astype(str) == query.obs["cell_type"].astype(str)
        assert query.obs["sgw_matched"][is_reached].mean() > 0.98
        assert is_right[is_reached].mean() > 0.85


@pytest.mark.xfail(reason="a close call at some values of `rng`: see docs/limits.md", raises=AssertionError)
def test_mouse_alpha_cells_are_found_when_the_human_reference_has_none(cuts):
    cut = cuts.batches("pancreas_species", ("human", "mouse"), cuts.without("alpha"), folder=DATA, seed=0)
    shares = [labels.notna().groupby(cut.truth, observed=True).mean() for labels in labels_by_seed(cut)]
    assert_above([1 - labelled["alpha"] for labelled in shares], 0.75, 0.5)
    others = ["beta", "delta", "gamma", "ductal", "endothelial"]
    assert_above([labelled[others].mean() for labelled in shares], 0.75, 0.75)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_staggered_course_runs_the_right_way_or_is_flagged(cuts, seed):
    adata = cuts.load(DATA, "pancreas_endocrinogenesis")
    ranks, is_first = adata.obs["pseudotime"].rank(pct=True), np.arange(adata.n_obs) % 2 == 0
    genes = np.arange(adata.n_vars) % 2 == 0
    reference = adata[is_first & (ranks < 0.75)].copy()[:, genes].copy()
    query = adata[~is_first & (ranks > 0.25)].copy()[:, ~genes].copy()
    align_quietly(reference, query, shared_features=False, rng=seed)
    sgw.tl.transfer(reference, query, obs="pseudotime")
    assert query.obs["pseudotime_sgw"].corr(query.obs["pseudotime"]) > 0 or query.uns["sgw"]["ambiguous"]


@pytest.mark.parametrize("seed", SEEDS)
def test_mouse_alpha_cells_get_no_sure_label_from_a_human_reference_that_has_none(cuts, seed):
    cut = cuts.batches("pancreas_species", ("human", "mouse"), cuts.without("alpha"), folder=DATA, seed=0)
    sgw.tl.align(cut.reference, cut.query, rng=seed)
    assert (cut.query.obs["sgw_status"] == "matched")[cut.truth == "alpha"].mean() < 0.03
    sgw.tl.transfer(cut.reference, cut.query, obs="cell_type")
    is_sure = cut.query.obs["cell_type_sgw_confidence"] > 0.9
    assert is_sure[cut.truth == "alpha"].mean() < 0.03
    assert (cut.query.obs["cell_type_sgw"].astype(str) == cut.truth.astype(str))[is_sure].mean() > 0.9


def test_blood_matches_no_pancreas(cuts):
    immune = cuts.without("T_cell", "B_cell", "macrophage", "mast", "immune_other")
    cut = cuts.batches("pancreas_species", ("human", "mouse"), immune, size=700, folder=DATA, seed=0)
    blood = cuts.load(DATA, "pbmc_sorted_3k")[::8].copy()
    with pytest.warns(sgw.SgwWarning, match="share no population"):
        sgw.tl.align(cut.reference, blood)
    assert not blood.obs["sgw_matched"].any()


def test_cell_lines_with_none_in_common_are_unmatched(cuts, families):
    shared = cuts.without("H1975", "H2228", "HCC827")
    cut = families.lines(("celseq2-5cl", "dropseq-3cl"), shared, folder=DATA, seed=0)
    with pytest.warns(sgw.SgwWarning, match="share no population"):
        sgw.tl.align(cut.reference, cut.query)
    assert not cut.query.obs["sgw_matched"].any()


def test_the_papers_pipeline_finds_the_shared_types_of_two_studies(cuts, families):
    cut = families.FAMILIES["batches"]["pancreas-partial"](folder=DATA, seed=0)
    sgw.tl.align(cut.reference, cut.query, search="gvc")
    sgw.tl.transfer(cut.reference, cut.query, obs=cut.column)
    assert cuts.score(cut, cut.query.obs[f"{cut.column}_sgw"]) > 0.75


def test_five_technologies_are_labelled_from_one(cuts):
    adata = cuts.load(DATA, "pancreas_5tech_small").copy()
    sgw.tl.align(adata, batch_key="batch", reference="indrop")
    sgw.tl.transfer(adata, obs="cell_type")
    others = adata.obs[adata.obs["batch"] != "indrop"]
    assert (others["cell_type_sgw"] == others["cell_type"]).mean() > 0.85


def differences(cuts, name, batches):
    adata = cuts.load(DATA, name)
    reference, query = (adata[adata.obs["batch"] == batch].copy() for batch in batches)
    sgw.tl.align(reference, query)
    return sgw.get.populations(reference, query, groupby="cell_type")


def test_macrophages_flood_the_infected_brain(cuts):
    table = differences(cuts, "brain_wnv_flow", ("Mock", "WNV")).query("population.isna()").set_index("label")
    assert table.loc["Infil Macrophages", "log2_abundance"] > 3


def test_stimulated_monocytes_have_changed_by_interferon(cuts):
    table = differences(cuts, "kang_ifnb", ("ctrl", "stim")).query("population.isna()").set_index("label")
    assert table.loc["CD14+ Monocytes", "verdict"] == "changed"
    assert "ISG15" in table.loc["CD14+ Monocytes", "higher"]


def test_knock_outs_have_lost_their_blood(cuts):
    table = differences(cuts, "tal1_chimera", ("host", "knockout"))
    assert table["label"][table["verdict"] == "lost"].str.contains("Blood progenitors").any()


@pytest.mark.parametrize("name", ["kang_ifnb", "gut_helminth", "worm_embryo", "tonsil_blood"])
def test_two_halves_of_one_sample_differ_in_nothing(cuts, name):
    adata = cuts.load(DATA, name)
    order = np.random.default_rng(0).permutation(adata.n_obs)
    halves = sgw.tl.align(adata[order[::2]], adata[order[1::2]], copy=True)
    assert set(sgw.get.populations(*halves, groupby="cell_type")["verdict"]) == {"shared"}


def test_monocytes_are_changed_by_interferon_within_a_cohort(cuts):
    adata = sgw.tl.align(cuts.load(DATA, "kang_ifnb", counts=False), batch_key="sample", copy=True)
    design = {"groupby": "cell_type", "condition_key": "batch", "control": "ctrl", "sample_key": "sample"}
    table = sgw.get.populations(adata, **design).set_index("label")
    assert set(table["verdict"]) == {"changed"}
    assert {"ISG15", "CXCL10"} <= set(table.loc["CD14+ Monocytes", "higher"][:3])
    assert sgw.get.pseudobulk(adata, **design).X.sum() == adata.X.sum()


def test_peaks_beside_the_genes_are_no_change(cuts):
    """Types with under two cells on a side cannot be judged. All others are shared."""
    genes, peaks = (
        cuts.load(DATA, f"snare_cortex_{assay}", counts=False)[:2400] for assay in ("rna", "other")
    )
    both = ad.concat({"Gene Expression": genes, "Peaks": peaks}, axis=1, label="feature_types")
    objects = sgw.tl.align(genes[::2], both[1::2], copy=True)
    table = sgw.get.populations(*objects, groupby="cell_type")
    is_judged = table[["n_cells", "n_reference"]].min(axis=1) >= 2
    assert table["verdict"].tolist() == np.where(is_judged, "shared", "undetermined").tolist()


@pytest.mark.parametrize("name", ["pancreas_endocrinogenesis", "paul15_myeloid"])
@pytest.mark.parametrize("seed", SEEDS)
def test_genes_turned_down_late_in_a_course_lead_the_trends(cuts, name, seed):
    adata, rng = cuts.load(DATA, name, counts=False), np.random.default_rng(seed)
    is_first = rng.random(adata.n_obs) < 0.5
    reference, query = sgw.tl.align(adata[is_first], adata[~is_first], copy=True)
    assert sgw.get.trends(reference, query, time="pseudotime")["effect"].max() < 0.75

    counts = sparse.csr_matrix(query.X).toarray().astype(int)
    genes = rng.choice(np.argsort(-(counts > 0).mean(axis=0))[:100], 20, replace=False)
    kept = np.tile(np.exp(0.5 * rng.normal(size=query.n_vars)).clip(max=2) / 2, (query.n_obs, 1))
    kept[np.ix_(query.obs["pseudotime"].rank(pct=True) > 2 / 3, genes)] *= 0.15
    query.X = rng.binomial(counts, kept).astype(np.float32)
    sgw.tl.align(reference, query)
    assert (
        sgw.get.trends(reference, query, time="pseudotime").index[:30].isin(query.var_names[genes]).sum()
        >= 14
    )
