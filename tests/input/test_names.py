"""Features are matched by whichever names fit best, and only if both sides measured them."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from simulated import accuracy, align_quietly, assert_same_plan, pair, plan

import sgw

SYMBOLS = np.array([f"Gene{column}" for column in range(80)], object)
IDS = np.array([f"ENSG{column:011}" for column in range(80)], object)
UNNAMED = np.where(np.arange(80) < 25, IDS, SYMBOLS)
RENAMED = np.where(np.arange(80) < 15, SYMBOLS + "L", SYMBOLS)


def named(first_var, second_var, n=40):
    sides = pair(n)
    for adata, var in zip(sides, (first_var, second_var), strict=True):
        adata.var = pd.DataFrame({name: column for name, column in var.items() if name}, pd.Index(var[None]))
    return sides


@pytest.mark.parametrize(
    ("first_var", "second_var"),
    [
        ({None: IDS, "feature_name": pd.Categorical(SYMBOLS)}, {None: SYMBOLS}),
        ({None: IDS, "feature_name": SYMBOLS}, {None: UNNAMED, "gene_ids": IDS}),
        ({None: SYMBOLS, "gene_ids": IDS + ".3"}, {None: RENAMED, "id": IDS + ".12"}),
        ({None: SYMBOLS}, {None: [name.upper() for name in SYMBOLS]}),
        ({None: SYMBOLS + "-AS"}, {None: SYMBOLS + ".AS"}),
        (
            {None: np.arange(80).astype(str), "features": SYMBOLS},
            {None: SYMBOLS, "length": np.arange(80).astype(str)},
        ),
    ],
)
def test_the_names_that_match_best_are_found_and_left_as_they_were(first_var, second_var, expected_plan):
    first, second = named(first_var, second_var)
    second = second[:, ::-1].copy()
    before = first.var.copy(), second.var.copy()
    sgw.tl.align(first, second)
    assert first.uns["sgw"]["params"]["n_shared_features"] == 80
    assert_same_plan(plan(first, second), expected_plan)
    assert first.var.equals(before[0])
    assert second.var.equals(before[1])


def test_gene_symbols_overrules_the_search():
    first, second = named({None: SYMBOLS}, {None: SYMBOLS, "newer": RENAMED})
    sgw.tl.align(first, second, gene_symbols=(None, "newer"))
    assert first.uns["sgw"]["params"]["n_shared_features"] == 65


@pytest.mark.parametrize(
    ("first_names", "second_names", "cure"),
    [
        (IDS, SYMBOLS, "symbols of the Ensembl ids"),
        (IDS, UNNAMED, "symbols of the Ensembl ids"),
        (np.arange(80).astype(str), SYMBOLS, "numbered"),
        ("peak" + SYMBOLS, SYMBOLS, "names that the other uses"),
    ],
)
def test_falling_back_on_geometry_is_said_with_advice_that_works(first_names, second_names, cure):
    first, second = named({None: first_names}, {None: second_names}, 15)
    with pytest.warns(sgw.SgwWarning, match=f"(?=.*geometry alone)(?=.*{cure})"):
        align_quietly(first, second)
    assert first.uns["sgw"]["params"]["mode"] == "geometry"
    first.var["names"] = SYMBOLS
    sgw.tl.align(first, second)
    assert first.uns["sgw"]["params"]["mode"] == "shared_features"


def test_a_small_overlap_of_names_is_pointed_out():
    sides = []
    for index, adata in enumerate(pair()):
        sides.append(ad.AnnData(np.tile(adata.X, 30), adata.obs))
        sides[-1].var_names = [*SYMBOLS, *(f"side{index}_{column}" for column in range(29 * 80))]
    with pytest.warns(sgw.SgwWarning, match="Only 80 feature names of 2,400"):
        sgw.tl.align(*sides)


@pytest.mark.parametrize("filler", [0, np.nan])
def test_features_that_an_outer_join_padded_are_left_out(filler):
    first, second = pair()
    measured = np.arange(80) % 3 > 0
    expected = plan(*sgw.tl.align(first, second[:, measured], copy=True))
    both = ad.concat([first, second[:, measured]], join="outer", fill_value=filler, label="batch")
    sgw.tl.align(both, batch_key="batch")
    assert both.uns["sgw"]["params"]["n_shared_features"] == measured.sum()
    assert_same_plan(plan(both)[:200, 200:], expected)
    assert accuracy(both[:200].copy(), both[200:].copy()) == 1


def test_sides_that_measured_different_features_are_refused():
    first, second = pair()
    first.X[:, :40] = second.X[:, 40:] = 0
    with pytest.raises(ValueError, match="No shared feature is measured on every side"):
        sgw.tl.align(first, second)
