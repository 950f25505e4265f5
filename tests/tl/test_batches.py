import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from simulated import accuracy, assert_same_plan, cells, pair, plan
from sklearn.neighbors import NearestNeighbors

import sgw


def test_two_batches_of_one_object_give_the_coupling_of_two_objects(expected_plan):
    both = ad.concat(pair(), label="batch")
    both = both[np.arange(400).reshape(2, 200).T.ravel()].copy()
    sgw.tl.align(both, batch_key="batch")
    stored = both.obsp["sgw_coupling"].toarray()
    assert_same_plan(stored[::2, 1::2], expected_plan)
    np.testing.assert_array_equal(stored, stored.T)
    np.testing.assert_array_equal(stored, plan(both))
    assert not stored[::2, ::2].any()
    assert both.obsp["sgw_distances"][::2, 1::2].nnz == 0
    assert accuracy(both[::2].copy(), both[1::2].copy()) == 1


@pytest.fixture(scope="module")
def three_batches():
    kinds = {"x": "ABD", "ref": "ABCD", "z": "BCE"}
    parts = {name: cells(dict.fromkeys(types, 50), seed) for seed, (name, types) in enumerate(kinds.items())}
    adata = ad.concat(parts, label="batch")
    adata.obs["label"] = adata.obs["kind"].where(adata.obs["batch"] == "ref")
    return sgw.tl.align(
        adata[np.random.default_rng(0).permutation(500)], batch_key="batch", reference="ref", copy=True
    )


def test_every_batch_is_labelled_from_the_reference(three_batches, tmp_path):
    three_batches.write_h5ad(tmp_path / "three.h5ad")
    adata = ad.read_h5ad(tmp_path / "three.h5ad")
    sgw.tl.transfer(adata, obs="label")
    assert adata.obs["label_sgw"].astype(object).fillna("E").tolist() == adata.obs["kind"].tolist()
    assert sgw.get.summary(adata)["overlap2"].to_dict() == pytest.approx({"x": 1, "z": 2 / 3})


def test_the_reference_receives_what_it_lacks(three_batches):
    adata = three_batches.copy()
    adata.obs["theirs"] = adata.obs["kind"].where(adata.obs["batch"] != "ref")
    sgw.tl.transfer(adata, obs="theirs")
    reference = adata.obs[adata.obs["batch"] == "ref"]
    assert reference["theirs_sgw"].tolist() == reference["kind"].tolist()


def test_batches_mix_in_the_joint_embedding_and_types_do_not(three_batches):
    adata = three_batches.copy()
    sgw.tl.integrate(adata)
    near = NearestNeighbors(n_neighbors=15).fit(adata.obsm["X_sgw"]).kneighbors()[1]
    kind, batch = (adata.obs[name].to_numpy() for name in ("kind", "batch"))
    assert (kind[near] == kind[:, None]).all()
    assert (batch[near] != batch[:, None])[kind != "E"].mean() > 0.35


def test_two_modalities_of_a_mudata_work():
    first, second = pair()
    with warnings.catch_warnings(action="ignore"):  # mudata announces changes to its defaults
        try:
            import mudata
        except TypeError as error:
            pytest.skip(f"this mudata cannot be imported beside this anndata: {error}")
        mdata = mudata.MuData({"one": first, "two": second})
    sgw.tl.align(mdata["one"], mdata["two"])
    assert accuracy(mdata["one"], mdata["two"]) == 1
    with pytest.raises(TypeError, match="one modality"):
        sgw.tl.align(mdata, second)
    with pytest.raises(TypeError, match=r"align\(mdata\['one'\], mdata\['two'\]\)"):
        sgw.tl.align(mdata)


def test_concat_keeps_the_alignment_and_every_column(aligned_pair, expected_plan, tmp_path):
    first, second = aligned_pair
    second.obs_names = first.obs_names
    first.obs["count"], first.obs["flag"], second.obs["word"] = np.arange(200), True, "é"
    second.obsm["X_umap"] = first.obsm["X_umap"] = np.ones((200, 2))
    sgw.tl.integrate(first, second)
    sgw.tl.concat(second, first, keys=("q", "r")).write_h5ad(tmp_path / "both.h5ad")
    both = ad.read_h5ad(tmp_path / "both.h5ad")
    np.testing.assert_array_equal(both.obsp["sgw_coupling"].toarray()[200:, :200], expected_plan)
    np.testing.assert_array_equal(both.X, np.vstack([second.X, first.X]))
    np.testing.assert_array_equal(both.obsm["X_sgw"][200:], first.obsm["X_sgw"])
    assert both.obs_names.is_unique
    assert list(both.obsm) == ["X_sgw"]
    assert both.obs["kind"].tolist() == [*second.obs["kind"], *first.obs["kind"]]
    assert (
        both.obs["word"].isna().tolist() == both.obs["count"].notna().tolist() == [False] * 200 + [True] * 200
    )
    pd.testing.assert_index_equal(sgw.get.summary(both).index, pd.Index(["q"], name="batch"))
