"""Labels are drawn as typed, in any colours that scanpy takes."""

import anndata as ad
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.text import Text
from simulated import cells

import sgw


@pytest.fixture
def drawable(aligned_pair):
    for adata in aligned_pair:
        adata.obsm["X_umap"] = np.random.default_rng(0).normal(size=(200, 2))
    return aligned_pair


@pytest.mark.parametrize("label", [r"$\nonsense$ to $10", "_hidden"])
def test_labels_are_drawn_as_typed(label):
    parts = {name: cells({"A": 30, "B": 30}, seed) for seed, name in enumerate(["ref", label, "other"])}
    adata = ad.concat(parts, label="batch")
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories({"A": label})
    adata.obs[label], adata.obsm["X_umap"] = np.linspace(0, 1, 180), adata.X[:, [0, 10]]
    sgw.tl.align(adata, batch_key="batch", reference="ref")
    sgw.tl.transfer(adata, obs=["kind", label])
    untitled = {"titles": ["a", "b", "c"]}
    for plot, options in [
        (sgw.pl.alignment, {"color": "kind", **untitled}),
        (sgw.pl.alignment, {"color": "kind", "legend_loc": "on data", **untitled}),
        (sgw.pl.alignment, {"color": label, **untitled}),
        (sgw.pl.matched, {}),
        (sgw.pl.group_mass, {"groupby": "kind"}),
        (sgw.pl.transfer, {"obs": "kind"}),
        (sgw.pl.transfer, {"obs": label}),
        (sgw.pl.distances, {}),
        (sgw.pl.convergence, {}),
        (lambda aligned, show: sgw.pl.rho_path(sgw.tl.rho_path(aligned, rhos=[0.3, 1]), show=show), {}),
    ]:
        figure = plot(adata, show=False, **options).figure
        figure.canvas.draw()
        holding = [text for text in figure.findobj(Text) if label in text.get_text() and text.get_visible()]
        assert holding
        assert not any(text.get_parse_math() and "$" in label for text in holding)


@pytest.mark.parametrize(
    "palette",
    [
        ["red", "tab:blue", "C2", "k"],
        ["#ff0000cc", "#0f0", "0.3", "gold2"],
        np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1]]),
        {"B": "blue", "A": "red"},
        ["red", "no colour"],
    ],
)
def test_any_palette_is_drawn_carried_and_stacked(drawable, palette):
    first, second = drawable
    first.uns["kind_colors"] = palette
    legend = sgw.pl.alignment(first, second, color="kind", show=False).get_legend()
    colours = [to_hex(handle.get_color()) for handle in legend.legend_handles]
    assert colours[0] == "#ff0000"
    assert len(set(colours)) == 4
    sgw.tl.transfer(first, second, obs="kind")
    assert list(map(to_hex, second.uns.get("kind_sgw_colors", colours[:3]))) == colours[:3]
    assert sgw.tl.concat(first, second).n_obs == 400


def test_a_gene_is_coloured_from_raw(drawable):
    highest = max(adata.X[:, 5].max() for adata in drawable)
    for adata in drawable:
        adata.raw, adata.X = adata.copy(), 0 * adata.X
    for sides in (drawable, [adata[:, 40:] for adata in drawable]):
        bar = sgw.pl.alignment(*sides, color="Gene5", show=False).figure.axes[1]
        assert bar.get_ylim()[1] == highest
