from itertools import product

import anndata as ad
import numpy as np
import pytest

import sgw
from sgw import _store
from sgw.metrics import _foscttm


@pytest.fixture(scope="module")
def aligned():
    """The PBMC cuts. A made-up `barcode` pairs some cells, unmatched ones among them."""
    reference, query = sgw.datasets.pbmc_pair()
    sgw.tl.align(reference, query)
    for adata, n_coded in ((reference, 70), (query, 60)):
        codes = np.random.default_rng(n_coded).permutation(adata.n_obs)
        adata.obs["barcode"] = np.where(codes < n_coded, codes, np.nan)
    return reference, query


@pytest.fixture
def pair(aligned):
    return [adata.copy() for adata in aligned]


@pytest.fixture(scope="module")
def batches():
    reference, query = sgw.datasets.pbmc_pair()
    adata = ad.concat([reference, query[::2], query[1::2]], label="batch", keys=["r", "a", "b"])
    sgw.tl.align(adata, batch_key="batch", reference="r")
    adata.obs["barcode"] = adata.obs.groupby("batch", observed=True).cumcount()
    return adata, *(adata[adata.obs["batch"] == name] for name in "rab")


def foscttm_by_loops(first, second, points):
    plan, codes = sgw.get.coupling(first, second).toarray(), first.obs["barcode"].tolist()
    pairs = [(codes.index(code), j) for j, code in enumerate(second.obs["barcode"].tolist()) if code in codes]
    placed = {j: plan[:, j] @ points / plan[:, j].sum() for _, j in pairs if plan[:, j].any()}
    assert 0 < len(placed) < len(pairs)

    def closer(stranger, true):
        if stranger[1] not in placed or true[1] not in placed:
            return 0.5
        one, other = (np.linalg.norm(points[i] - placed[j]) for i, j in (stranger, true))
        return 0.5 if one == other else one < other

    return np.mean(
        [
            [closer((k, j), (i, j)), closer((i, m), (i, j))]
            for (i, j), (k, m) in product(pairs, pairs)
            if i != k
        ]
    )


@pytest.mark.parametrize("block", [200, 2**21])
@pytest.mark.parametrize("use_rep", [None, "X_umap", "ties"])
def test_foscttm(pair, monkeypatch, block, use_rep):
    monkeypatch.setattr(_foscttm, "ENTRIES_PER_BLOCK", block)
    pair[0].obsm["ties"] = 1.0 * (pair[0].obsm["X_umap"] > 3)
    pair[0].obsm["ties"] += np.arange(pair[0].n_obs)[:, None] % 7 * np.pi
    points = _store.load(*pair, "sgw")[0].first.points if use_rep is None else pair[0].obsm[use_rep]
    expected = foscttm_by_loops(*pair, points.astype(float))
    assert sgw.metrics.foscttm(*pair, pair_by="barcode", use_rep=use_rep) == pytest.approx(expected, abs=1e-3)


def test_foscttm_pairs_by_name_in_any_order(pair):
    expected = sgw.metrics.foscttm(*pair, pair_by="barcode")
    for side, adata in enumerate(pair):
        adata.obs_names = [
            f"{side}-{row}" if np.isnan(code) else str(code) for row, code in enumerate(adata.obs["barcode"])
        ]
    assert sgw.metrics.foscttm(pair[0][::-1], pair[1]) == pytest.approx(expected)


def test_label_accuracy_credits_only_the_rightly_unmatched(pair):
    reference, query = pair
    query.obs["truth"] = query.obs["cell_type"].astype(object).where(np.arange(query.n_obs) % 5 > 0)
    sgw.tl.transfer(reference, query, obs="cell_type")
    right = [
        given == truth if matched else truth not in set(reference.obs["cell_type"])
        for given, matched, truth in query.obs[["cell_type_sgw", "sgw_matched", "truth"]].to_numpy()
        if isinstance(truth, str)
    ]
    assert sgw.metrics.label_accuracy(*pair, labels=("cell_type", "truth")) == pytest.approx(np.mean(right))


@pytest.mark.parametrize("step", [1, 3])
def test_distortion_of_the_remaining_landmarks(pair, step):
    first, second = pair[0][::step], pair[1]
    (pairing,) = _store.load(first, second, "sgw")
    rows, columns = np.nonzero(pairing.landmark_coupling * (pairing.first.landmarks >= 0)[:, None])
    masses = pairing.landmark_coupling[rows, columns]
    changes = pairing.problem.D1[np.ix_(rows, rows)] - pairing.problem.D2[np.ix_(columns, columns)]
    expected = np.sqrt(np.average(changes**2, weights=np.outer(masses, masses)))
    assert 0 < expected < pairing.params["rho"]
    assert sgw.metrics.distortion(first, second) == pytest.approx(expected, rel=1e-5)
    assert sgw.metrics.distortion(second, first) == pytest.approx(expected, rel=1e-5)


def test_when_nothing_is_matched(pair):
    reference, query = pair
    query = query[~query.obs["sgw_matched"]]
    assert sgw.metrics.foscttm(reference, query, pair_by="barcode") == 0.5
    expected = (query.obs["cell_type"] == "CD19+ B").mean()
    assert sgw.metrics.label_accuracy(reference, query, labels="cell_type") == pytest.approx(expected)
    pairing = _store.load(reference, query, "sgw")[0]
    others = np.setdiff1d(np.arange(query.n_obs), pairing.second.landmarks)
    assert np.isnan(sgw.metrics.distortion(reference, query[others]))


def test_one_object_pools_its_batches(batches):
    adata, reference, *others = batches
    for metric, options in (
        (sgw.metrics.foscttm, {"pair_by": "barcode"}),
        (sgw.metrics.label_accuracy, {"labels": "cell_type"}),
    ):
        each = [metric(reference, other, **options) for other in others]
        assert metric(adata, **options) == pytest.approx(np.mean(each))
    low, high = sorted(sgw.metrics.distortion(reference, other) for other in others)
    assert low < sgw.metrics.distortion(adata) < high


@pytest.mark.parametrize(
    ("metric", "options", "message"),
    [
        ("foscttm", {}, "`pair_by`.*fewer than two cell names"),
        ("foscttm", {"pair_by": "cell_type"}, "`pair_by`.*several cells"),
        ("foscttm", {"pair_by": "barcode", "use_rep": "absent"}, "`use_rep`.*X_umap"),
        ("label_accuracy", {"labels": "absent"}, "`labels`.*cell_type"),
        ("label_accuracy", {"labels": ("empty", "cell_type")}, "`labels`.*only missing"),
        ("distortion", {"key": "absent"}, "sgw.tl.align"),
    ],
)
def test_bad_input_is_named(pair, metric, options, message):
    pair[0].obs["empty"] = np.nan
    with pytest.raises(ValueError, match=message):
        getattr(sgw.metrics, metric)(*pair, **options)
