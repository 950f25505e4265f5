"""A few cuts of public data. The accuracy benchmark has them all."""

from pathlib import Path

import pytest
from simulated import align_quietly

import sgw

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not in ../shared/data")


@pytest.fixture
def cuts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import cuts

    return cuts


@pytest.fixture
def families(cuts):
    import families

    return families


@pytest.mark.parametrize(
    ("family", "task", "least"),
    [
        ("batches", "pancreas-whole", 0.96),
        ("batches", "pancreas-slight", 0.95),
        ("batches", "ifnb-whole", 0.86),
        ("batches", "lines-partial", 0.95),
        ("hard", "species", 0.9),
        ("geometry", "myeloid-pca", 0.85),
        ("geometry", "endocrine-pca", 0.95),
        ("geometry", "snare", 0.85),
    ],
)
def test_default_arguments_score_well(cuts, families, family, task, least):
    cut = families.FAMILIES[family][task](folder=DATA, seed=0)
    align_quietly(cut.reference, cut.query, use_rep=cut.use_rep)
    sgw.tl.transfer(cut.reference, cut.query, obs=cut.column)
    assert cuts.score(cut, cut.query.obs[f"{cut.column}_sgw"]) > least


def test_later_neurons_are_labelled_as_far_as_the_reference_reaches(cuts, families):
    worm = cuts.load(DATA, "worm_embryo")
    reference, query = (worm[worm.obs["batch"] == f"{own}_minutes"].copy() for own in (400, 500))
    sgw.tl.align(reference, query)
    sgw.tl.transfer(reference, query, obs="cell_type")
    reached = query.obs[query.obs["embryo_time"] <= reference.obs["embryo_time"].quantile(0.95)]
    assert reached["sgw_matched"].mean() > 0.98
    assert (reached["cell_type_sgw"].astype(str) == reached["cell_type"].astype(str)).mean() > 0.85


def test_mouse_alpha_cells_are_found_when_the_human_reference_has_none(cuts):
    cut = cuts.batches("pancreas_species", ("human", "mouse"), cuts.without("alpha"), folder=DATA, seed=0)
    sgw.tl.align(cut.reference, cut.query)
    matched = cut.query.obs["sgw_matched"].groupby(cut.truth, observed=True).mean()
    assert matched["alpha"] < 0.25
    assert matched[["beta", "delta", "gamma", "ductal", "endothelial"]].mean() > 0.75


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
