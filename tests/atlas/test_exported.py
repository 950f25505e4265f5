"""A reference that stands alone."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from simulated import cells, clouds, logged, round_trip

import sgw
from sgw._workflows import reference as preparing

SIZES = {"A": 2000, "B": 1000, "C": 600, "D": 300}


@pytest.fixture(scope="module", params=["counts", "a layer in batches"])
def atlas(request):
    halves = [cells({kind: size // 2 for kind, size in SIZES.items()}, seed, 0.1) for seed in (0, 1)]
    adata = ad.concat(halves, label="donor")
    adata.obs["secret"], adata.obs["score"], adata.obsm["X_umap"] = (
        "private",
        adata.X[:, :20].sum(axis=1) / 7,
        adata.X[:, [0, 10]],
    )
    adata.uns["kind_colors"], adata.uns["title"] = ["red", "green", "blue", "black"], "An atlas"
    options = {}
    if request.param != "counts":
        adata.layers["umis"], adata.X, options = adata.X, None, {"layer": "umis", "batch_key": "donor"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(preparing, "N_KEPT", 2400)
        sgw.pp.prepare_reference(adata, **options)
    return adata


@pytest.fixture
def small(atlas, tmp_path):
    return round_trip(sgw.pp.export_reference(atlas, obs=["kind", "score"]), tmp_path / "small.h5ad")


def query():
    return cells({"A": 50, "B": 100, "D": 30, "E": 40}, 5)


def test_it_holds_the_kept_cells_and_says_so(atlas, small, monkeypatch):
    assert small.n_obs == len(atlas.uns["sgw_prepared"]["kept"]) < atlas.n_obs
    assert list(small.obs) == ["kind", "score", "sgw_prepared_id"]
    np.testing.assert_array_equal(small.obsm["X_umap"], atlas[small.obs_names].obsm["X_umap"])
    assert dict(small.uns["sgw_prepared"]["sizes"]["kind"][["label", "n_cells"]].to_numpy()) == SIZES
    assert "expression" in small.uns["sgw_prepared"]["contents"]


def test_it_gives_the_labels_and_the_table_of_its_atlas(atlas, small):
    small = small[np.random.default_rng(0).permutation(small.n_obs)].copy()
    results = []
    for reference in (atlas, small):
        sgw.tl.align(reference, mapped := query())
        sgw.tl.transfer(reference, mapped, obs=["kind", "score"], obsm="X_umap")
        sgw.tl.integrate(reference, mapped)
        tables = [sgw.get.populations(reference, mapped, groupby=column) for column in ("kind", "score")]
        results.append((mapped, *tables))
    (first, types, course), (second, small_types, small_course) = results
    columns = ["kind_sgw", "kind_sgw_confidence", "score_sgw", "sgw_status", "sgw_novelty"]
    pd.testing.assert_frame_equal(first.obs[columns], second.obs[columns], atol=1e-4)
    np.testing.assert_allclose(first.obsm["X_sgw"], second.obsm["X_sgw"], atol=1e-3)
    columns = ["label", "verdict", "n_cells", "n_reference", "reference_share"]
    pd.testing.assert_frame_equal(types[columns], small_types[columns], atol=1e-3)
    assert small_course["n_reference"].sum() == course["n_reference"].sum() == atlas.n_obs


def test_a_query_names_its_reference_and_works_with_either(atlas, small, tmp_path):
    names = []
    for reference, other in ((atlas, small), (small, atlas)):
        sgw.tl.align(reference, mapped := query())
        sgw.tl.transfer(other, mapped, obs="kind")
        assert (mapped.obs["kind_sgw"].astype(object).fillna("E") == mapped.obs["kind"]).mean() > 0.97
        params = round_trip(mapped, tmp_path / "query.h5ad").uns["sgw"]["params"]
        names.append([params[name] for name in ("sgw_version", "reference_name", "reference_id")])
    assert names[0] == names[1]
    assert names[0][:2] == [sgw.__version__, "An atlas"]


def test_every_function_takes_it(small):
    queries = {"one": query(), "two": cells({"A": 60, "C": 60}, 6)}
    sgw.tl.align(small, queries)
    sgw.tl.transfer(small, queries, obs="kind", genes="Gene1")
    assert sgw.tl.concat(small, queries).n_obs == small.n_obs + 340
    assert sgw.get.pseudobulk(small, queries, groupby="kind", sample_key="kind").X.min() >= 0
    assert sgw.get.unmatched(small, queries, groupby="kind")["n_cells"].tolist() == [40]
    assert sgw.metrics.label_accuracy(small, queries["two"], labels="kind") > 0.97
    for plot in (sgw.pl.alignment, sgw.pl.matched, sgw.pl.unmatched):
        assert np.ravel(plot(small, queries, show=False))[0].has_data()
    again = sgw.pp.export_reference(small, obs="score")
    assert not again.uns["sgw_prepared"]["sizes"]
    assert again.uns["sgw_prepared"]["n_cells"] == sum(SIZES.values())


def test_a_changed_export_is_refused(small):
    with pytest.raises(ValueError, match="lost or gained cells"):
        sgw.tl.align(small[1:].copy(), query())
    with pytest.raises(ValueError, match="have changed"):
        sgw.tl.align(logged(small), query())


def test_an_embedding_travels_too():
    atlas, mapped = (clouds(12 * np.eye(3, 6), [80] * 3, seed) for seed in (0, 1))
    with pytest.raises(ValueError, match="prepare_reference"):
        sgw.pp.export_reference(atlas, obs="kind")
    sgw.pp.prepare_reference(atlas, joint_rep="X_joint")
    small = sgw.pp.export_reference(atlas, obs="kind", umap=False)
    sgw.tl.align(small, mapped)
    assert sgw.metrics.label_accuracy(small, mapped, labels="kind") == 1
