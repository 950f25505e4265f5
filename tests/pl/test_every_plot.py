"""What holds for all plots."""

from functools import partial

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import sgw

PLOTS = {
    "cells": partial(sgw.pl.alignment, color="cell_type"),
    "landmarks in 3-D": partial(
        sgw.pl.alignment, color="score", level="landmarks", basis="pca", projection="3d"
    ),
    "matched": sgw.pl.matched,
    "landmarks": sgw.pl.landmarks,
    "group_mass": partial(sgw.pl.group_mass, groupby="cell_type"),
    "labels": partial(sgw.pl.transfer, obs="cell_type"),
    "numbers": partial(sgw.pl.transfer, obs="score"),
    "distances": sgw.pl.distances,
    "convergence": sgw.pl.convergence,
    "unmatched": partial(sgw.pl.unmatched, groupby="cell_type"),
    "populations": partial(sgw.pl.populations, groupby="cell_type"),
    "course": partial(sgw.pl.populations, groupby="score"),
    "rho_path": lambda *objects, **options: sgw.pl.rho_path(sgw.tl.rho_path(*objects, rhos=[0.3]), **options),
}
every_plot = pytest.mark.parametrize("name", PLOTS)


@every_plot
@pytest.mark.parametrize("case", ["subset", "batches", "pooled", "queries", "nothing matched"])
def test_it_renders_and_changes_nothing(name, case, cuts, three_batches, pooled, mapped, strangers):
    subset = cuts[0][::-3], cuts[1][:100]
    cases = {"subset": subset, "batches": [three_batches], "pooled": [pooled], "queries": mapped}
    arguments = cases.get(case, strangers)
    objects = [adata for part in arguments for adata in (part if isinstance(part, list) else [part])]
    before, style = (
        [(adata.obs.copy(), set(adata.uns), adata.is_view) for adata in objects],
        mpl.rcParams.copy(),
    )
    ax = np.ravel(PLOTS[name](*arguments))[0]
    ax.figure.draw_without_rendering()
    assert ax.has_data()
    assert mpl.rcParams == style
    for adata, (obs, keys, is_view) in zip(objects, before, strict=True):
        pd.testing.assert_frame_equal(adata.obs, obs)
        assert (set(adata.uns), adata.is_view) == (keys, is_view)


@every_plot
def test_it_saves_as_scanpy_does(name, cuts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PLOTS[name](*cuts, save="_mine.png")
    (saved,) = (tmp_path / sc.settings.figdir).glob("sgw_*_mine.png")
    assert plt.imread(saved).std() > 0.01


@every_plot
def test_it_takes_ax_and_show(name, cuts, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    ax = plt.figure().add_subplot(projection="3d" if "3-D" in name else None)
    assert PLOTS[name](*cuts, ax=ax) is ax
    assert (ax.has_data(), len(plt.get_fignums()), shown) == (True, 1, [])
    assert PLOTS[name](*cuts, show=True) is None
    sc.settings.autoshow = True
    assert PLOTS[name](*cuts) is None
    assert PLOTS[name](*cuts, show=False) is not None
    assert len(shown) == 2


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        ("alignment", {"basis": "tsne"}, r"`basis`.*sc\.tl\.tsne\(adata1\).*'X_umap'"),
        ("matched", {"basis": ("umap", "X_diffmap")}, r"sc\.tl\.diffmap\(adata2\)"),
        ("landmarks", {"basis": "sgw"}, r"sgw\.tl\.integrate"),
        ("alignment", {"projection": "3d"}, "n_components=3"),
        ("alignment", {"color": "absent"}, "`color`.*'cell_type'"),
        ("alignment", {"color": ("cell_type", "absent")}, "`color`.*adata2.obs"),
        ("alignment", {"color": ("cell_type", "score")}, "`color`.*one kind"),
        ("alignment", {"level": "genes"}, "`level`.*'landmarks'"),
        ("alignment", {"n_lines": -1}, "`n_lines`"),
        ("alignment", {"size": 0}, "`size`"),
        ("alignment", {"titles": ["one"]}, "`titles`"),
        ("distances", {"ax": [None, None]}, "`ax`.*one Matplotlib axes"),
        ("group_mass", {"groupby": "score"}, "`groupby`.*pandas.cut"),
        ("populations", {"groupby": "absent"}, "`groupby`.*'cell_type'"),
        ("populations", {"groupby": "cell_type", "genes": "absent"}, "`genes`"),
        ("populations", {"groupby": "cell_type", "condition_key": "cell_type"}, "`control`"),
        ("trends", {"time": "cell_type"}, "`time`.*no numbers"),
        ("trends", {"time": "score", "genes": "absent"}, "`genes`"),
        ("trends", {"time": "score", "n_features": 100}, "`n_features`"),
        ("transfer", {"obs": "has_counterpart"}, r"sgw\.tl\.transfer"),
        ("transfer", {"obs": "score", "known": "absent"}, "`known`.*'score'"),
        ("transfer", {"obs": "score", "known": "cell_type"}, "`known` names labels"),
    ],
)
def test_bad_input_is_named_before_a_figure_opens(cuts, plot, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(sgw.pl, plot)(*cuts, **options)
    assert not plt.get_fignums()


def test_axes_and_tables_of_the_wrong_kind_are_refused(cuts):
    with pytest.raises(ValueError, match=r'`ax`.*projection="3d"'):
        sgw.pl.matched(*cuts, basis="pca", projection="3d", ax=plt.figure().add_subplot())
    with pytest.raises(TypeError, match=r"`path`.*sgw\.tl\.rho_path"):
        sgw.pl.rho_path(cuts[0])


def test_a_failed_save_leaves_the_earlier_file(cuts, tmp_path, monkeypatch):
    def fail(figure, path, **options):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    (path := tmp_path / "figure.png").write_bytes(b"earlier")
    monkeypatch.setattr(mpl.figure.Figure, "savefig", fail)
    with pytest.raises(OSError, match="No space"):
        sgw.pl.matched(*cuts, save=path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"earlier", [path])
