"""Three verdicts, the evidence for each, and the same answer in any order."""

import io

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from simulated import assert_same_plan, cells, pair, plan, round_trip

import sgw
from sgw._input.expression import survey
from sgw._input.features import choose_features
from sgw._input.sides import whole

SEEDS = range(3)
N_GENES, N_MARKERS = 1_000, 30
SIZES = dict.fromkeys("ABCD", 150)
RESPONSE = slice(800, 860)  # genes that mark no type


def tissue(sizes, seed, depth=1.0):
    """Draw counts of many genes. A type in lower case is that type, with a response switched on."""
    rng, baseline = np.random.default_rng(seed + 1), np.random.default_rng(0).normal(-1, 1, N_GENES)
    kinds = rng.permutation(np.repeat(list(sizes), list(sizes.values())))
    logs = np.tile(baseline + 0.2 * rng.normal(size=N_GENES), (len(kinds), 1))
    for row, kind in enumerate(kinds):
        start = N_MARKERS * (ord(kind.upper()) - ord("A"))
        logs[row, start : start + N_MARKERS] += 3
        logs[row, RESPONSE] += 1.6 * kind.islower()
    obs = pd.DataFrame({"kind": pd.Categorical(kinds)}, [f"s{seed}c{row}" for row in range(len(kinds))])
    var = pd.DataFrame(index=[f"Gene{column}" for column in range(N_GENES)])
    return ad.AnnData(rng.poisson(depth * np.exp(logs)).astype(np.float32), obs, var)


def markers_of(kind):
    start = N_MARKERS * (ord(kind) - ord("A"))
    return {f"Gene{column}" for column in range(start, start + N_MARKERS)}


def labelled(reference, query, **options):
    sgw.tl.align(reference, query, **options)
    sgw.tl.transfer(reference, query, obs="kind")
    return query.obs


def state_and_stranger(seed):
    return tissue(SIZES, seed), tissue({"a": 150, "B": 150, "C": 150, "D": 150, "E": 80}, seed + 10)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_changed_state_is_uncertain_and_only_a_new_type_loses_its_label(seed):
    obs = labelled(*state_and_stranger(seed), rng=seed)
    expected = obs["kind"].astype(str).map({"a": "uncertain", "E": "new"}).fillna("matched")
    assert (obs["sgw_status"].astype(str) == expected).mean() > 0.97
    assert obs["kind_sgw"].isna().equals(obs["sgw_status"] == "new")
    assert obs["sgw_matched"].equals(obs["sgw_status"] != "new")
    assert (obs["kind_sgw"][obs["kind"] == "a"] == "A").all()
    assert obs["kind_sgw_confidence"][obs["sgw_status"] == "uncertain"].max() < 0.9


def test_a_given_max_novelty_is_the_limit_of_the_novelty():
    obs = labelled(*state_and_stranger(0), max_novelty=0.25)
    assert obs["sgw_matched"].equals(obs["sgw_novelty"] < 0.25)
    assert not obs["sgw_matched"][obs["kind"] == "a"].any()


def test_the_tables_show_the_evidence_and_agree_with_the_column(tmp_path):
    reference, query = state_and_stranger(0)
    query.obs["donor"] = np.where(query.obs["kind"] == "E", 1, np.arange(query.n_obs) % 2).astype(str)
    sgw.tl.align(reference, query)
    query = round_trip(query, tmp_path / "query.h5ad")
    new, uncertain = sgw.get.unmatched(reference, query, groupby="kind", sample_key="donor").itertuples()
    assert (new.name, new.verdict, new.samples) == ("new 0", "new", ["1"])
    assert (uncertain.name, uncertain.nearest, sorted(uncertain.samples)) == ("uncertain 1", "A", ["0", "1"])
    assert not new.keeps
    assert set(new.gains) <= markers_of("E")
    assert len(new.lacks) == len(uncertain.keeps) == 10
    assert set(uncertain.keeps) <= markers_of("A")
    assert set(uncertain.gains) <= set(query.var_names[RESPONSE])
    assert not uncertain.lacks
    for row in (new, uncertain):
        assert row.cells == query.obs_names[query.obs["sgw_population"] == row.name].tolist()
    table = sgw.get.populations(reference, query, groupby="kind")
    assert table["name"].dropna().tolist() == ["new 0", "uncertain 1"]


def test_a_pseudobulk_counts_an_uncertain_cell_once():
    reference, query = state_and_stranger(0)
    reference.obs["donor"], query.obs["donor"] = "x", "y"
    sgw.tl.align(reference, query)
    bulk = sgw.get.pseudobulk(reference, query, groupby="kind", sample_key="donor")
    assert bulk[bulk.obs["side"] == "query"].X.sum() == query.X.sum()


def test_align_says_what_it_found_and_where_to_look(monkeypatch):
    said = io.StringIO()
    monkeypatch.setattr(type(sc.settings), "logfile", said, raising=False)
    sgw.tl.align(*state_and_stranger(0), key_added="map")
    (line,) = said.getvalue().splitlines()
    assert "1 new, 1 uncertain" in line
    assert "map_population" in line


@pytest.mark.parametrize("seed", SEEDS)
def test_doublets_and_nearly_empty_cells_are_no_new_type(seed):
    reference, query = tissue(SIZES, seed), tissue(SIZES, seed + 10)
    first, second = (query[query.obs["kind"] == kind][:40] for kind in "AB")
    doublets = ad.AnnData(first.X + second.X, pd.DataFrame({"kind": "sum"}, first.obs_names), query.var)
    # The debris is of a type that both sides lack, so it would pass for new.
    soup = tissue({"E": 40}, seed + 20, depth=0.03).X
    droplets = ad.AnnData(soup, doublets.obs.assign(kind="soup"), query.var)
    query = ad.concat([query, doublets, droplets], index_unique="-")
    obs = labelled(reference, query)
    kinds = obs["sgw_population"].str.split().str[0]
    assert (kinds[obs["kind"] == "sum"] == "doublets").mean() > 0.9
    assert (kinds[obs["kind"] == "soup"] == "shallow").mean() > 0.9
    assert "new" not in set(sgw.get.populations(reference, query, groupby="kind")["verdict"])


def test_a_few_doublets_amid_their_larger_half_get_no_sure_label():
    reference, query = tissue(SIZES, 0), tissue(SIZES, 1)
    hosts = [np.flatnonzero(query.obs["kind"] == kind)[:3] for kind in "ABCD"]
    for rows, guests in zip(hosts, [*hosts[1:], hosts[0]], strict=True):
        query.X[rows] += np.random.default_rng(0).binomial(tissue(SIZES, 1).X[guests].astype(int), 0.2)
    confidences = labelled(reference, query)["kind_sgw_confidence"]
    assert confidences.iloc[np.concatenate(hosts)].max() < 0.9
    assert (confidences > 0.9).mean() > 0.9


@pytest.mark.parametrize("turn", [1, -1])
def test_leaving_out_most_of_either_side_is_said(turn):
    sides = cells({"A": 60, "B": 60}, 1), cells({"A": 30, "B": 30, "C": 60, "D": 60}, 2)
    with pytest.warns(sgw.SgwWarning, match=f"Most of `adata{2 if turn == 1 else 1}` is left out.*`labels`"):
        sgw.tl.align(*sides[::turn])


@pytest.mark.parametrize("options", [{}, {"joint_rep": "X_logs"}, {"search": "gvc"}])
@pytest.mark.parametrize("n", [40, 700])  # the larger sides are sampled
def test_the_order_of_the_cells_changes_nothing(options, n):
    sides = pair(n)
    for adata in sides:
        adata.obsm["X_logs"] = np.log1p(adata.X)
    orders = [np.random.default_rng(0).permutation(adata.n_obs) for adata in sides]
    shuffled = [adata[order].copy() for adata, order in zip(sides, orders, strict=True)]
    expected, actual = labelled(*sides, **options), labelled(*shuffled, **options)
    pd.testing.assert_frame_equal(
        actual.drop(columns="sgw_id"), expected.drop(columns="sgw_id").iloc[orders[1]], rtol=1e-4
    )
    assert_same_plan(plan(*shuffled), plan(*sides)[np.ix_(*orders)])


def test_the_order_of_two_batches_changes_no_verdict_and_no_match():
    results = []
    for names in (["x", "y"], ["y", "x"]):
        adata = ad.concat(state_and_stranger(0), label="batch", keys=["x", "y"])
        adata.obs["batch"] = adata.obs["batch"].cat.reorder_categories(names)
        sgw.tl.align(adata, batch_key="batch")
        sgw.tl.integrate(adata)
        assert adata.uns["sgw"]["names"]["first"] == names[0]
        results.append(adata)
    first, second = results
    for name in ("sgw_status", "sgw_population", "sgw_novelty"):
        assert first.obs[name].tolist() == second.obs[name].tolist()
    assert (first.obsp["sgw_coupling"] != second.obsp["sgw_coupling"]).nnz == 0
    np.testing.assert_allclose(first.obsm["X_sgw"], second.obsm["X_sgw"])
    sgw.tl.transfer(first, obs="kind")
    shared = first.obs[first.obs["kind"].isin(["B", "C", "D"])]
    assert (shared["kind_sgw"].astype(str) == shared["kind"].astype(str)).all()


@pytest.mark.parametrize("shift", [0.0, 100.0])
def test_cells_that_all_have_the_same_zeros_are_sampled_evenly(shift):
    values = np.random.default_rng(0).normal(shift, size=(2000, 100)).astype(np.float32)
    values[:, :30] = 0
    side = whole(ad.AnnData(values), "adata")
    matrix = choose_features([side], [None], [None], None)[0].matrix
    (expression,) = survey([matrix], 400, np.random.default_rng(0))
    assert np.mean(expression.sampled_rows < 1000) == pytest.approx(0.5, abs=0.1)
    np.testing.assert_array_equal(expression.sampled_values.toarray(), values[expression.sampled_rows])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_state_of_every_type_beside_its_resting_cells_keeps_its_label(seed):
    query = tissue(dict.fromkeys("ABCDabcd", 80), seed + 10)
    obs = labelled(tissue(SIZES, seed), query, rng=seed)
    assert (obs["kind_sgw"].astype(str) == obs["kind"].str.upper()).mean() > 0.97
