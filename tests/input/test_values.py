"""The same cells give the same answer, however they were normalised."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from simulated import accuracy, assert_same_plan, cells, logged, pair, plan

import sgw
from sgw._input.scales import moments, recognise


def shares(counts):
    return counts / counts.sum(axis=1, keepdims=True)


FORMS = {
    "log of 10,000": lambda counts: np.log1p(1e4 * shares(counts)),
    "log of the median": lambda counts: np.log1p(np.median(counts.sum(axis=1)) * shares(counts)),
    "log2 of a million": lambda counts: np.log2(1 + 1e6 * shares(counts)),
    "log10 of 100": lambda counts: np.log10(1 + 100 * shares(counts)),
    "rows that sum to 1": shares,
    "a million a cell": lambda counts: 1e6 * shares(counts),
}


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("form", FORMS)
def test_any_normalisation_gives_the_plan_of_the_counts(form, container, expected_plan, log):
    first, second = pair()
    second.X = container(FORMS[form](second.X.astype(float)))
    sgw.tl.align(first, second)
    assert_same_plan(plan(first, second), expected_plan)
    assert any("`adata2.X` looks like" in line for line in log)


def wide_pair():
    """Four draws of each gene, so that there are as many features as in a transcriptome's subset."""
    rng, sides = np.random.default_rng(0), []
    for side in pair():
        counts = rng.poisson(np.tile(side.X, 4) / 2).astype(np.float32)
        sides.append(ad.AnnData(counts, side.obs))
        sides[-1].var_names = [f"Gene{column}" for column in range(320)]
    return sides


@pytest.mark.parametrize("form", [*FORMS.values(), np.log1p])
def test_genes_chosen_after_normalising_give_the_plan_of_their_counts(form):
    first, second = wide_pair()
    expected = plan(*sgw.tl.align(first[:, :150], second[:, :150], copy=True))
    second.X = form(second.X.astype(float))
    assert_same_plan(plan(*sgw.tl.align(first[:, :150], second[:, :150], copy=True)), expected)


def test_a_panel_is_brought_to_the_depth_that_it_has_in_a_transcriptome(log):
    first, second = wide_pair()
    first, second = logged(first), logged(second[:, ::3])
    sgw.tl.align(first, second)
    assert accuracy(first, second) == 1
    assert any("bringing the shared features to 3," in line for line in log)


def test_denoised_values_with_no_zeros_and_no_log():
    first, second = pair()
    means = second.to_df().groupby(second.obs["kind"], observed=True).transform("mean").to_numpy()
    second.X = 0.3 * second.X + 0.7 * means + 0.01
    second.X[:, 0] *= 10  # as one gene often outweighs the rest
    first.X[:, 0] *= 10
    sgw.tl.align(first, second)
    assert accuracy(first, second) == 1


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.sampled_from([np.e, 2, 10]), st.floats(2, 6), st.booleans())
def test_the_base_of_the_logarithm_is_found(seed, base, log_total, genes_dropped):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.lognormal(0, 1, 300) * rng.lognormal(0, 0.4, (60, 1)))
    values = np.log1p(10**log_total * shares(counts)) / np.log(base)
    scale = recognise(sparse.csr_matrix(values[:, :150] if genes_dropped else values))
    assert (scale.kind, scale.base) == ("log", base)
    assert genes_dropped or scale.total == pytest.approx(10**log_total)


@pytest.mark.parametrize("n_features", [7, 40, 500])
def test_intensities_are_not_taken_for_sequencing(n_features):
    values = np.arcsinh(np.random.default_rng(0).lognormal(0, 1.5, (300, n_features)))
    assert recognise(sparse.csr_matrix(values)).kind == "unknown"


def scaled(adata):
    adata = logged(adata)
    sc.pp.scale(adata)
    return adata


@pytest.mark.parametrize("place", ["raw", "counts", "lognorm"])
def test_scaled_values_give_way_to_unscaled_ones(place, expected_plan, log):
    sides = []
    for counts in pair():
        adata = scaled(counts)
        if place == "raw":
            adata.raw = logged(counts)
            adata = adata[:, :30].copy()
        else:
            adata.layers["also scaled counts"] = adata.X
            adata.layers[place] = counts.X if place == "counts" else logged(counts).X
        sides.append(adata)
    sgw.tl.align(*sides)
    assert_same_plan(plan(*sides), expected_plan)
    assert place in log[0]
    with pytest.warns(sgw.SgwWarning, match="`adata1.X` has been scaled"):
        sgw.tl.align(*sides, use_raw=False, overlap="full")


def test_sides_stay_alike_if_only_one_has_unscaled_values():
    first, second = map(scaled, pair())
    first.raw = pair()[0]
    with pytest.warns(sgw.SgwWarning, match="`adata1.X` has been scaled"):
        sgw.tl.align(first, second)


def test_use_raw_reads_raw(expected_plan):
    first, second = pair()
    for adata in (first, second):
        adata.raw, adata.X = adata.copy(), np.ones(adata.shape)
    sgw.tl.align(first, second, use_raw=True)
    assert_same_plan(plan(first, second), expected_plan)


@pytest.mark.parametrize(("treatment", "named"), [(scaled, "adata1"), (logged, "adata2")])
def test_scaled_values_with_nothing_else_at_hand_are_used_with_a_warning(treatment, named):
    first, second = treatment(pair()[0]), scaled(pair()[1])
    with pytest.warns(sgw.SgwWarning, match=f"`{named}.X` has been scaled"):
        sgw.tl.align(first, second)
    assert accuracy(first, second) > 0.95


def test_an_empty_result_names_scaling_as_its_likeliest_cause():
    first, second = (
        scaled(cells(dict.fromkeys(kinds, 80), seed)) for seed, kinds in enumerate(("ABC", "DEF"))
    )
    with pytest.warns(sgw.SgwWarning) as caught:
        sgw.tl.align(first, second)
    assert "likeliest cause is that `adata1.X` has been scaled" in str(caught[-1].message)


def test_moments_agree_with_dense_arithmetic():
    values = np.random.default_rng(0).poisson(1, (900, 300)).astype(np.float32)
    means, squares = moments(sparse.csr_matrix(values))
    np.testing.assert_allclose(means, values.mean(axis=0, dtype=float))
    np.testing.assert_allclose(squares, (values**2).mean(axis=0, dtype=float))
