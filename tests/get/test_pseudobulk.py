"""Sums by sample, and the recipes in the docs that take them to other packages."""

import re
import warnings
from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from simulated import RESPONSE, cells, logged, save

import sgw

DOCS = Path(__file__).parents[2] / "docs" / "differences.md"


def bulk_of(*objects, **options):
    return sgw.get.pseudobulk(*objects, **{"groupby": "kind", "sample_key": "donor"} | options)


@pytest.fixture
def two_sides(cohort):
    sides = [cohort[cohort.obs["state"] == state].copy() for state in ("well", "ill")]
    return sgw.tl.align(*sides, copy=True)


def test_it_is_the_sum_of_the_counts(two_sides):
    bulk = bulk_of(*two_sides)
    assert bulk.n_obs == 2 * 3 * 4
    for row, sums in zip(bulk.obs.itertuples(), bulk.X, strict=True):
        adata, kind = two_sides[row.side == "query"], "E" if "new" in row.population else row.population
        members = adata[(adata.obs["donor"] == row.sample) & (adata.obs["kind"] == kind)]
        np.testing.assert_array_equal(sums, members.X.sum(axis=0))
        assert row.n_cells == members.n_obs


@pytest.mark.parametrize("kind", ["pooled", "one fixed", "list"])
def test_each_cell_is_summed_once(cohort, kind):
    objects = [cohort]
    if kind == "one fixed":
        sgw.tl.align(cohort, batch_key="donor", reference="donor0")
    elif kind == "list":
        first, *others = (
            cohort[rows].copy() for rows in cohort.obs.groupby("donor", observed=True).indices.values()
        )
        objects = sgw.tl.align(first, others, copy=True)
    bulk = bulk_of(*objects)
    assert not bulk.obs.duplicated(["population", "sample"]).any()
    assert bulk.obs["n_cells"].sum() == cohort.n_obs
    np.testing.assert_array_equal(bulk.X.sum(axis=0), cohort.X.sum(axis=0))


def test_constant_columns_are_kept_with_the_control_as_base_level(cohort, two_sides):
    cohort.obs["side"], cohort.obs["depth"] = "left", cohort.X.sum(axis=1)
    obs = bulk_of(cohort, condition_key="state", control="well").obs
    assert list(obs.columns[5:]) == ["state", "age", "donor", "side_obs"]
    assert (obs["age"] == 30 + obs["sample"].str[-1].astype(int)).all()
    assert ((obs["side"] == "reference") == (obs["state"] == "well")).all()
    for table in (obs, bulk_of(*two_sides).obs):
        assert (table["state"].cat.categories[0], table["side"].cat.categories[0]) == ("well", "reference")


@pytest.mark.parametrize("place", ["raw", "layer", "csc", "dask", "backed"])
def test_counts_are_found_wherever_they_are(cohort, place, tmp_path):
    expected = bulk_of(cohort)
    if place in ("raw", "layer"):
        counts, cohort = cohort, logged(cohort)
        if place == "raw":
            cohort.raw = counts[:, ::-1].copy()
        else:
            cohort.layers["counts"] = counts.X
    elif place == "backed":
        cohort.X = sparse.csr_matrix(cohort.X)
        cohort = ad.read_h5ad(save(cohort, tmp_path / "cohort.h5ad"), backed="r")
    else:
        cohort.X = sparse.csc_matrix(cohort.X) if place == "csc" else da.from_array(cohort.X, (500, 30))
    np.testing.assert_array_equal(bulk_of(cohort)[:, expected.var_names].X, expected.X)
    table = sgw.get.populations(cohort, groupby="kind", condition_key="state", control="well")
    assert table.loc[table["verdict"] == "changed", "label"].tolist() == ["B"]


def test_what_is_not_counts_is_refused(two_sides):
    with pytest.raises(ValueError, match="does not hold counts"):
        bulk_of(*map(logged, two_sides))


def test_sides_without_features_in_common_are_refused():
    first, second = cells({"A": 40, "B": 80}, 1), cells({"A": 40, "B": 80}, 2)
    second.var_names = "other" + second.var_names
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sgw.SgwWarning)
        sgw.tl.align(first, second)
    with pytest.raises(ValueError, match="too few feature names in common"):
        bulk_of(first, second, sample_key="kind")


def run_recipes(cohort, package):
    """Run the docs' code that makes the pseudobulk, and that which imports a package."""
    if not DOCS.exists():
        pytest.skip("the docs are not here")
    blocks = re.findall(r"```python\n(.*?)```", DOCS.read_text(), re.DOTALL)
    cohort.obs["cell_type"] = cohort.obs["kind"].cat.rename_categories({"B": "monocytes"})
    cohort.obs["condition"] = cohort.obs["state"].replace({"well": "healthy", "ill": "disease"})
    names = {"sgw": sgw, "adata": cohort}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # other packages' warnings are theirs
        pytest.importorskip(package)
        for start in ("bulk = ", package):
            (block,) = (block for block in blocks if start in block)
            exec(block, names)
    return names


def test_the_recipe_for_pydeseq2_gives_a_rise_a_plus_sign(cohort):
    results = run_recipes(cohort, "pydeseq2")["results"]
    assert set(results["padj"].nsmallest(3).index) == set(RESPONSE)
    assert (results.loc[RESPONSE, "log2FoldChange"] > 1).all()


def test_the_recipe_for_sccoda_gives_a_rise_a_plus_sign(cohort):
    effects = run_recipes(cohort, "pertpy")["effects"].loc["condition[T.disease]", "log2-fold change"]
    assert effects["A"] > 0 > effects["D"]


def test_it_can_be_saved_whatever_columns_and_names_the_sides_have(two_sides, tmp_path):
    first, second = two_sides
    first.obs["is_fresh"], first.obs["site"], second.obs["site"] = True, 1, "north"
    first.var_names = second.var_names = ["Gene1", *first.var_names[1:]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        sgw.tl.align(first, second)
    bulk = ad.read_h5ad(save(bulk_of(first, second), tmp_path / "bulk.h5ad"))
    assert bulk.var_names.is_unique
    assert bulk.obs["site"].cat.categories.tolist() == ["1", "north"]
    assert (bulk.obs["is_fresh"].isna() == (bulk.obs["side"] == "query")).all()
