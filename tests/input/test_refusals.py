"""Bad input is refused before any long work, by name, and changes nothing."""

import anndata as ad
import numpy as np
import pytest
from scipy import sparse
from simulated import pair, snapshot

import sgw


@pytest.fixture(autouse=True)
def _no_long_work(monkeypatch):
    monkeypatch.setattr("sgw._workflows.pair.build_spaces", lambda *_: pytest.fail("refused too late"))


@pytest.fixture
def objects():
    first, second = pair(10)
    for width, adata in enumerate((first, second), start=2):
        adata.obsm["X_emb"] = np.random.default_rng(0).normal(size=(50, width))
        adata.obsm["words"] = np.full((50, 2), "a")
        adata.obsm["flat"] = np.ones((50, 2))
        adata.obs["unshared"] = f"only {width}"
    second.obsm["holed"] = first.obsm["holed"] = np.where(np.eye(50, 2), np.inf, 1)
    first.uns["taken"], first.uns["array"] = {"mine": 1}, np.arange(3)
    return first, second


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"use_rep": "X_pca"}, r"`use_rep` names 'X_pca'.*adata1.obsm.*'X_emb'"),
        ({"use_rep": ["X_emb"] * 3}, "`use_rep` must be one key, or a list of 2"),
        ({"use_rep": "words"}, "must hold real numbers"),
        ({"use_rep": "flat"}, "all identical"),
        ({"use_rep": "holed"}, r"obsm\['holed'\]` holds NaN or infinity"),
        ({"joint_rep": "X_emb"}, r"`joint_rep` has \[2, 3\] columns"),
        ({"joint_rep": "X_emb", "use_rep": "X_emb"}, "not both"),
        ({"layer": "counts"}, "`layer` names 'counts'"),
        ({"rho": 0}, "`rho` is 0"),
        ({"rho": np.nan}, "`rho` is nan"),
        ({"rho": "big"}, "`rho` is 'big'"),
        ({"n_pcs": 0}, "`n_pcs` is 0"),
        ({"n_neighbors": 2.5}, "`n_neighbors` must be an integer"),
        ({"n_landmarks": 1}, "`n_landmarks` gives"),
        ({"downsample": "random"}, "`downsample` is 'random'"),
        ({"landmarks": "kind"}, "not boolean"),
        ({"landmarks": "sgw_landmark"}, "Call `sgw.pp.landmarks` first"),
        ({"landmarks": 20}, "pass `n_landmarks=20`"),
        ({"landmarks": ([0, 1, 2], [0, 1, 50])}, "`landmarks` has a position outside `adata2`"),
        ({"labels": "type"}, "`labels` names 'type'.*'kind'"),
        ({"labels": "unshared"}, "no label in common"),
        ({"roots": "s1c0"}, r"`roots` holds 's1c0'"),
        ({"roots": ("s1c0", "s1c0")}, r"`roots` names 's1c0'.*adata2.obs_names"),
        ({"pairs": [(0, 1, 2)]}, "`pairs` holds"),
        ({"solution": -1}, "`solution` is -1"),
        ({"solution": 1, "search": "gvc", "use_rep": "X_emb"}, "finds only one"),
        ({"search": "best"}, "`search` is .best."),
        ({"overlap": 1.0}, "`overlap` is 1.0"),
        ({"solution": 1}, "`solution` is 1"),
        ({"rng": "seed"}, "`rng`"),
        ({"key_added": "a/b"}, "`key_added`"),
        ({"key_added": "taken"}, "holds something else"),
        ({"key_added": "array"}, "holds something else"),
        ({"key_added": "a\\b"}, "`key_added`"),
        ({"use_raw": True}, "`adata1` has no `.raw`"),
        ({"use_raw": "yes"}, "`use_raw` is 'yes'"),
        ({"use_raw": True, "layer": "counts"}, "not both"),
        ({"gene_symbols": "symbol"}, "`gene_symbols` names 'symbol'"),
        ({"missing_labels": "x"}, "Pass `labels` too"),
        ({"batch_key": "absent"}, "`batch_key` names 'absent'.*adata2.obs"),
        ({"reference": "A"}, "`reference` names a batch"),
    ],
)
def test_bad_arguments(objects, options, message):
    before = list(map(snapshot, objects))
    with pytest.raises((ValueError, TypeError), match=message):
        sgw.tl.align(*objects, **options)
    assert list(map(snapshot, objects)) == before


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_values_that_are_not_finite(objects, value, container):
    first, second = objects
    second.X[-1, -1] = value
    second.X = container(second.X)
    with pytest.raises(ValueError, match=r"`adata2.X` holds NaN or infinity"):
        sgw.tl.align(first, second)
    assert "sgw" not in first.uns


def test_bad_objects(objects):
    first, second = objects
    for other, message in [
        (second[:0], "`adata2` is empty"),
        (second[:2], "only 2 cells"),
        (second[:, :0], r"`adata2.X` is empty.*X_emb"),
        (second.X, "`adata2` is a ndarray"),
        (first, "the same object"),
        (None, "`batch_key`"),
        (ad.AnnData(np.zeros((9, 80)), var=second.var), "identical"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            sgw.tl.align(first, other)


def test_bad_batches(objects):
    first, _ = objects
    first.obs["gaps"] = first.obs["kind"].where(first.obs["kind"] != "B")
    for options, message in [
        ({"batch_key": "unshared"}, "holds 1 batch"),
        ({"batch_key": "gaps"}, "10 cells have no batch"),
        ({"batch_key": "kind", "reference": "Z"}, "`reference` names 'Z'.*'A', 'B'"),
    ]:
        with pytest.raises(ValueError, match=message):
            sgw.tl.align(first, **options)


def test_a_request_that_cannot_fit_names_the_limit(objects):
    huge = ad.AnnData(sparse.csr_matrix((50_000, 80)), var=objects[0].var)
    with pytest.raises(
        ValueError, match=r'`downsample=None` gives `adata2` 50,000 .* 2,000. Pass `downsample="geosketch"`'
    ):
        sgw.tl.align(objects[0], huge, downsample=None)
    with pytest.raises(ValueError, match=r"`n_neighbors` is 40,000; the limit for `adata2` is 1,666"):
        sgw.tl.align(objects[0], huge, n_neighbors=40_000)
