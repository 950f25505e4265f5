"""The tables compare and sum the features as `align` paired them."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from simulated import N_GENES, RESPONSE, cells, responding

import sgw

IDS = np.array([f"ENSG{number:011d}" for number in range(N_GENES)], object)


def by_symbols(first, second):
    second.var["symbol"], second.var_names = second.var_names, IDS
    return first, second, {}


def by_ids(first, second):
    """Two genes have swapped names, as namesakes do when they are made unique."""
    first.var["gene_ids"] = second.var["gene_ids"] = IDS
    second.var_names = second.var_names.map(
        lambda name: {"Gene0": "Gene10", "Gene10": "Gene0"}.get(name, name)
    )
    return first, second, {}


def by_orthologues(first, second):
    first.var_names = [f"other{number}" for number in range(N_GENES)]
    return first, second, {"links": pd.DataFrame({"ours": first.var_names, "theirs": second.var_names})}


def in_raw(first, second):
    for adata in (first, second):
        adata.raw = adata.copy()
    return first[:, :20].copy(), second[:, 40:60].copy(), {"use_raw": True}


def beside_antibodies(first, second):
    def with_antibodies(adata, level):
        values = np.random.default_rng(level).poisson(level, (adata.n_obs, 4)).astype(np.float32)
        var = pd.DataFrame({"feature_types": ["Gene Expression"] * N_GENES + ["Antibody Capture"] * 4})
        return ad.AnnData(np.c_[adata.X, values], adata.obs, var.set_axis([*adata.var_names, *"wxyz"]))

    return with_antibodies(first, 5), with_antibodies(second, 500), {}


def sides():
    sizes = dict.fromkeys("ABC", 80)
    first, second = cells(sizes, 1, 0), responding(cells(sizes, 2, 0), "B")
    first.obs["donor"], second.obs["donor"] = "one", "two"
    return first, second


def assert_only_b_responds(*objects):
    table = sgw.get.populations(*objects, groupby="kind").query("population.isna()")
    assert table["verdict"].tolist() == ["shared", "changed", "shared"]
    assert set(table["higher"].iloc[1][:3]) == set(RESPONSE)


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize("form", [by_symbols, by_ids, by_orthologues, in_raw, beside_antibodies])
def test_every_way_of_pairing_gives_the_same_table_and_sums(form, as_list):
    totals = [adata.X.sum(axis=0) for adata in sides()]
    first, second, options = form(*sides())
    second = second[:, ::-1].copy()
    second = [second] if as_list else second
    sgw.tl.align(first, second, **options)
    assert_only_b_responds(first, second)
    bulk = sgw.get.pseudobulk(first, second, groupby="kind", sample_key="donor")
    for side, expected in zip(("reference", "query"), totals, strict=True):
        np.testing.assert_array_equal(bulk[bulk.obs["side"] == side].X.sum(axis=0), expected)


@pytest.mark.parametrize("filler", [0, np.nan])
@pytest.mark.parametrize("options", [{}, {"joint_rep": "X_joint"}])
def test_padding_is_neither_a_change_nor_summed(filler, options):
    first, second = sides()
    for adata in (first, second):
        adata.obsm["X_joint"] = np.log1p(adata.X[:, :30])
    second.X[:, ::8][:, :8] = filler
    sgw.tl.align(first, second, **options)
    assert_only_b_responds(first, second)
    bulk = sgw.get.pseudobulk(first, second, groupby="kind", sample_key="donor")
    assert bulk.var_names.tolist() == first.var_names.drop(first.var_names[::8][:8]).tolist()


def test_features_may_be_dropped_sorted_or_renamed_afterwards():
    first, second = sgw.tl.align(*sides(), copy=True)
    first, second = first[:, 5:].copy(), second[:, ::-1].copy()
    assert_only_b_responds(first, second)
    second.var["symbol"], second.var_names = second.var_names, IDS
    assert_only_b_responds(first, second)


def test_values_that_were_scaled_afterwards_are_passed_over_or_pointed_out():
    objects = sgw.tl.align(*sides(), copy=True)
    for adata in objects:
        adata.raw = adata.copy()
        adata.X = (adata.X - adata.X.mean(axis=0)) / adata.X.std(axis=0)
    assert_only_b_responds(*objects)
    del objects[1].raw
    with pytest.warns(sgw.SgwWarning, match="adata2.X` has been scaled"):
        sgw.get.populations(*objects, groupby="kind")


def test_a_single_padded_gene_is_no_change():
    first, second = sides()
    first.X[:, 40] += 5
    second.X[:, 40] = 0
    assert_only_b_responds(*sgw.tl.align(first, second, copy=True))
