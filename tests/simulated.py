"""Small data with known answers."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

import sgw

N_GENES = 80
RESPONSE = ["Gene70", "Gene71", "Gene72"]  # markers of type H, which is seldom drawn


def cells(sizes, seed, batch_effect=0.3):
    """Draw counts for `{type: number}`, types being letters. Each has marker genes of its own."""
    truth, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    baseline = truth.normal(size=N_GENES) * 0.5
    markers = 2.5 * (np.arange(N_GENES) // 10 == np.arange(8)[:, None])
    kinds = rng.permutation(np.repeat(list(sizes), list(sizes.values())))
    rates = np.exp(baseline + batch_effect * rng.normal(size=N_GENES) + markers[[ord(k) - 65 for k in kinds]])
    return ad.AnnData(
        rng.poisson(2 * rates).astype(np.float32),
        pd.DataFrame({"kind": pd.Categorical(kinds)}, [f"s{seed}c{row}" for row in range(len(kinds))]),
        pd.DataFrame(index=[f"Gene{column}" for column in range(N_GENES)]),
    )


def responding(adata, kinds):
    """Raise the genes of the `RESPONSE` in some types."""
    rows = np.flatnonzero(adata.obs["kind"].isin(list(kinds)))
    adata.X[np.ix_(rows, [70, 71, 72])] += np.random.default_rng(len(rows)).poisson(8, (len(rows), 3))
    return adata


def pair(n=40):
    """Share types A, B and C; D is only on the first side and E only on the second."""
    return cells({"A": 2 * n, "B": n, "C": n, "D": n}, 1), cells({"A": n, "B": n, "C": 2 * n, "E": n}, 2)


def logged(adata):
    adata = adata.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def embedded(points, seed, extra_dimensions=0, **obs):
    """Turn and shift the points into a space of their own."""
    rng = np.random.default_rng(seed)
    points = np.pad(points, [(0, 0), (0, extra_dimensions)])
    turned = points @ np.linalg.qr(rng.normal(size=(points.shape[1],) * 2))[0] + rng.normal() * 3
    return ad.AnnData(
        obs=pd.DataFrame(obs, [f"s{seed}c{row}" for row in range(len(points))]), obsm={"X_emb": turned}
    )


def clouds(centres, sizes, seed, shift=0.0):
    """Draw types A, B, ... with unit noise, in a space that all sides share."""
    rng = np.random.default_rng(seed)
    kinds = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    points = np.asarray(centres, float)[kinds] + shift + rng.normal(size=(len(kinds), len(centres[0])))
    names = [f"s{seed}c{row}" for row in range(len(kinds))]
    obs = pd.DataFrame({"kind": pd.Categorical([chr(65 + kind) for kind in kinds])}, names)
    return ad.AnnData(obs=obs, obsm={"X_joint": points})


def line(seed, n=200):
    """An even line, which fits itself either way round."""
    rng = np.random.default_rng(seed)
    time = (np.arange(n) + rng.random(n)) / n
    return embedded(np.column_stack([time, 0.01 * rng.normal(size=n)]), seed, seed % 2, time=time)


def blobs(centres, sizes, seed):
    rng = np.random.default_rng(seed)
    kinds = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    points = np.asarray(centres, float)[kinds] + 0.3 * rng.normal(size=(len(kinds), len(centres[0])))
    return embedded(points, seed, seed % 2, kind=pd.Categorical([chr(65 + kind) for kind in kinds]))


def uneven_blobs(seed):
    return blobs([(0, 0), (4, 0), (0, 7), (11, 9)], [90, 60, 40, 30], seed)


def align_quietly(*objects, **options):
    """Align where ambiguity is beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sgw.AmbiguityWarning)
        return sgw.tl.align(*objects, **options)


def accuracy(source, target, key="sgw"):
    """Return the share of cells that get their own type or, where the source lacks it, none."""
    sgw.tl.transfer(source, target, obs="kind", key=key)
    truth, given = (np.asarray(target.obs[name], object) for name in ("kind", f"kind_{key}"))
    return np.where(
        np.isin(truth, pd.unique(np.asarray(source.obs["kind"]))), truth == given, pd.isna(given)
    ).mean()


def plan(*objects, **options):
    return sgw.get.coupling(*objects, **options).toarray()


def assert_same_plan(actual, expected):
    assert expected.sum() > 0.1
    assert np.abs(actual - expected).sum() < 1e-3


def snapshot(adata):
    """Return what a refused call must leave as it was."""
    X = None if adata.X is None else np.array(adata.X).tobytes()
    return X, adata.obs.to_csv(), list(adata.uns), list(adata.obsm), list(adata.obsp), list(adata.layers)


def save(adata, path):
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(zarr|Zarr|[Cc]onsolidated metadata)"
        )  # notices of format changes
        (adata.write_h5ad if path.suffix == ".h5ad" else adata.write_zarr)(path)
    return path


def round_trip(adata, path):
    return (ad.read_h5ad if path.suffix == ".h5ad" else ad.read_zarr)(save(adata, path))
