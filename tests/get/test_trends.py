"""Genes along a course, on counts whose curves are known."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import sgw

N_GENES = 150


def course(times, seed, change=None):
    """Each gene is a wave at a time of its own. `change` may alter the rates, given the times."""
    rng, times = np.random.default_rng(seed), np.asarray(times)
    rates = 1 + 8 * np.exp(-(((times[:, None] - np.linspace(-0.1, 1.1, N_GENES)) / 0.15) ** 2))
    rates[:, :4] = 8, 8, 0, 0
    rates[:, 2:4] = 1 + 12 * expit(20 * (times[:, None] - 0.5))
    if change is not None:
        change(rates, times)
    obs = pd.DataFrame({"time": times}, [f"s{seed}c{row}" for row in range(len(times))])
    return ad.AnnData(
        rng.poisson(rates).astype(np.float32), obs, pd.DataFrame(index=[f"g{n}" for n in range(N_GENES)])
    )


def of_each_kind(rates, times):
    rates[:, 0] *= 3
    rates[times > 0.7, 1] *= 0.2
    rates[:, 2] = 1 + 12 * expit(20 * (times - 0.3))
    rates[:, 3] = 1 + 12 * expit(20 * (times - 0.7))


EVEN = np.linspace(0, 1, 900)


@pytest.fixture(scope="module", params=range(3))
def changed(request):
    return sgw.tl.align(
        course(EVEN, 2 * request.param), course(EVEN, 2 * request.param + 1, of_each_kind), copy=True
    )


def test_each_kind_is_found_with_its_size_and_place(changed):
    table = sgw.get.trends(*changed, time="time")
    assert set(table.index[:3]) == {"g1", "g2", "g3"}
    assert table["kind"].iloc[:4].to_dict() == {"g0": "offset", "g1": "shape", "g2": "earlier", "g3": "later"}
    assert set(table["kind"].iloc[4:]) == {"same"}
    assert table.loc["g0", "difference"] == pytest.approx(np.log2(3), abs=0.15)
    assert table.loc["g1", "difference"] == pytest.approx(np.log2(0.3 / 1.1), abs=0.3)  # a tenth is added
    assert table.loc["g1", ["start", "end"]].tolist() == pytest.approx([0.7, 0.95], abs=0.06)
    assert table.loc[["g2", "g3"], "shift"].tolist() == pytest.approx([-0.2, 0.2], abs=0.05)


def test_the_plot_draws_the_leading_genes_on_both_sides(changed):
    axes = sgw.pl.trends(*changed, time="time", n_features=4, show=False)
    table = sgw.get.trends(*changed, time="time")
    assert [ax.get_title() for ax in axes] == [
        f"{name}: {kind}" for name, kind in table["kind"].iloc[:4].items()
    ]
    reference, query, _ = sgw.pl.trends(*changed, time="time", genes="g0", show=False).lines
    np.testing.assert_allclose(query.get_ydata() / reference.get_ydata(), 3, rtol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_another_density_over_time_and_a_factor_on_every_gene_change_no_shape(seed):
    factors = np.exp(0.4 * np.random.default_rng(seed).normal(size=N_GENES))
    query = course(EVEN**2, seed + 10, lambda rates, _: np.multiply(rates, factors, out=rates))
    table = sgw.get.trends(*sgw.tl.align(course(EVEN, seed), query, copy=True), time="time")
    assert table["kind"].isin(["same", "offset"]).mean() > 0.97
    assert np.corrcoef(table["offset"][query.var_names], np.log2(factors))[0, 1] > 0.97


@pytest.mark.parametrize(("span", "label"), [((0, 0.8), "after 0.8"), ((0.2, 1), "before 0.2")])
def test_a_query_that_runs_on_is_no_stall(span, label):
    objects = sgw.tl.align(course(np.linspace(*span, 720), 0), course(EVEN, 1), copy=True)
    table = sgw.get.populations(*objects, groupby="time").query("population.isna()")
    stretches, beyond = table.iloc[:10], table.iloc[10]
    assert (beyond["verdict"], beyond["label"]) == ("beyond", label)
    assert beyond["n_cells"] == pytest.approx(180, abs=35)
    assert np.ptp(stretches["log2_abundance"].to_numpy()) < 0.8
    with pytest.warns(sgw.SgwWarning, match="the reference's course"):
        trends = sgw.get.trends(*objects, time="time")
    assert trends.attrs[f"n_{label.split()[0]}"] == beyond["n_cells"]
    assert (trends["kind"] == "same").mean() > 0.97


def test_a_stall_at_the_end_does_not_run_on():
    objects = sgw.tl.align(course(EVEN, 0), course(np.r_[EVEN, np.linspace(0.92, 1, 300)], 1), copy=True)
    table = sgw.get.populations(*objects, groupby="time")
    assert "beyond" not in table["verdict"].tolist()
    assert table["log2_abundance"].argmax() == 9


@pytest.mark.parametrize("form", ["several queries", "two batches", "many batches"])
def test_every_kind_of_alignment_gives_the_same_genes(form):
    reference, queries = course(EVEN, 0), [course(EVEN[::2], seed, of_each_kind) for seed in (1, 2)]
    if form == "several queries":
        objects = sgw.tl.align(reference, queries, copy=True)
    else:
        for query in queries:
            query.obs["time"] = np.nan
        batches = [reference, *queries] if form == "many batches" else [reference, ad.concat(queries)]
        objects = [sgw.tl.align(ad.concat(batches, label="batch"), batch_key="batch", copy=True)]
    assert set(sgw.get.trends(*objects, time="time").index[:4]) == {"g0", "g1", "g2", "g3"}


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ("Time", "`time`.*'time'"),
        ("word", "no numbers"),
        ("empty", "only missing"),
        ("constant", "different values"),
    ],
)
def test_a_bad_time_is_named(time, message):
    reference, query = sgw.tl.align(course(EVEN[::6], 0), course(EVEN[::6], 1), copy=True)
    reference.obs = reference.obs.assign(word="early", empty=np.nan, constant=0.5)
    with pytest.raises((TypeError, ValueError), match=message):
        sgw.get.trends(reference, query, time=time)


@pytest.mark.parametrize("seed", range(3))
def test_a_branch_that_leaves_near_the_start_does_not_lie_before_it(seed):
    objects = sgw.tl.align(*sgw.datasets.branching_trajectory(rng=seed), copy=True)
    assert "beyond" not in sgw.get.populations(*objects, groupby="pseudotime")["verdict"].tolist()
