"""The heatmaps and the diagnostics, read back from what they drew."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import sgw


def table_of(ax):
    rows, columns = ([tick.get_text() for tick in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis))
    return pd.DataFrame(ax.images[0].get_array().filled(np.nan) / 100, rows, columns)


def test_group_mass_divides_each_group(cuts):
    ax = sgw.pl.group_mass(*cuts, groupby="cell_type")
    table, plan = table_of(ax), sgw.get.coupling(*cuts).toarray()
    types = [adata.obs["cell_type"].array for adata in cuts]
    assert table.index.tolist() == [*types[0].categories, "unmatched"]
    assert table.columns.tolist() == [*types[1].categories, "unmatched"]
    np.testing.assert_allclose(table.iloc[:, :-1].sum(), 1)
    shares = plan / np.maximum(plan.sum(axis=0), 1e-300)
    assert table.loc["T", "NK"] == pytest.approx(shares[types[0] == "T"][:, types[1] == "NK"].sum(0).mean())
    assert table.loc["unmatched", "CD19+ B"] == pytest.approx(
        1 - plan[:, types[1] == "CD19+ B"].any(0).mean()
    )
    assert table.loc["CD34+", "unmatched"] == pytest.approx(1 - plan[types[0] == "CD34+"].any(1).mean())
    ticks = [to_hex(tick.tick1line.get_markeredgecolor()) for tick in ax.yaxis.get_major_ticks()]
    assert ticks[:-1] == cuts[0].uns["cell_type_colors"].tolist()


def test_group_mass_has_a_block_for_each_batch(three_batches):
    reference, *others = (three_batches[three_batches.obs["batch"] == name] for name in "rab")
    blocks = [table_of(sgw.pl.group_mass(reference, other, groupby="cell_type")) for other in others]
    whole = table_of(sgw.pl.group_mass(three_batches, groupby="cell_type"))
    pd.testing.assert_frame_equal(whole, pd.concat(blocks, axis=1))


def test_transferred_labels_give_the_confusion_table(cuts, three_batches, pooled):
    others = three_batches.obs[three_batches.obs["batch"] != "r"]
    for objects, obs in (
        (cuts, cuts[1].obs),
        ([three_batches], others),
        ([pooled], pooled.obs.loc[others.index]),
    ):
        table = table_of(sgw.pl.transfer(*objects, obs="cell_type"))
        given = obs["cell_type_sgw"].astype(object).fillna("unmatched")
        expected = pd.crosstab(obs["cell_type"].astype(object), given, normalize="index")
        pd.testing.assert_frame_equal(table, expected, check_like=True, check_names=False)
        assert table.index[:4].tolist() == table.columns[:4].tolist()


def test_transferred_numbers_face_the_known_ones(cuts):
    sgw.tl.transfer(*cuts, genes="LYZ")
    query, matched = cuts[1], cuts[1].obs["sgw_matched"].to_numpy()
    for name, truth in (("score", query.obs["score"].to_numpy()), ("LYZ", query[:, "LYZ"].X.toarray()[:, 0])):
        ax = sgw.pl.transfer(*cuts, obs=name)
        expected = np.column_stack([truth, query.obs[f"{name}_sgw"]])[matched]
        np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)
        np.testing.assert_allclose(ax.lines[0].get_xdata(), truth[~matched])


def test_distances_fill_the_band_and_stay_in_it(cuts):
    sgw.tl.align(*cuts, rho=0.2)
    band, points = sgw.pl.distances(*cuts).collections
    np.testing.assert_allclose(np.abs(np.diff(band.get_paths()[0].vertices)), 0.2)
    assert 0.15 < np.abs(np.diff(points.get_offsets())).max() <= 0.2 + 1e-6


def test_convergence_draws_each_batchs_history_in_its_colour(three_batches):
    lines = sgw.pl.convergence(three_batches).lines
    assert [line.get_color() for line in lines] == three_batches.uns["batch_colors"][1:]
    for line, record in zip(lines, three_batches.uns["sgw"]["pairs"].values(), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), record["history"])


def test_rho_path_is_drawn_in_the_order_of_rho():
    path = pd.DataFrame({"batch": "b", "rho": [1, 0.1], "mass": [0.9, 0.2], "distortion": [0.3, 0.05]})
    mass, distortion = sgw.pl.rho_path(path).lines
    assert mass.get_xydata().tolist() == [[0.1, 0.2], [1, 0.9]]
    assert distortion.get_ydata().tolist() == [0.05, 0.3]


@pytest.mark.parametrize("label", [None, "NEW", "A new one", "unmatched"])
def test_unmatched_cells_have_one_row_or_column_and_it_is_the_last(cuts, label):
    sgw.tl.transfer(*cuts, obs="cell_type", unmatched=label)
    obs, name = cuts[1].obs, label or "unmatched"
    voted = sorted(set(obs.loc[obs["sgw_matched"], "cell_type_sgw"]))
    obs["cell_type_sgw"] = obs["cell_type_sgw"].astype(object).astype("category")  # sorted by name
    table = table_of(sgw.pl.transfer(*cuts, obs="cell_type"))
    assert [*sorted(table.columns[:-1]), table.columns[-1]] == [*voted, name]
    assert table.loc["CD19+ B", name] == pytest.approx(
        1 - obs["sgw_matched"][obs["cell_type"] == "CD19+ B"].mean()
    )
    del obs["cell_type"]
    rows = [tick.get_text() for tick in sgw.pl.transfer(*cuts, obs="cell_type").get_yticklabels()]
    assert rows[len(voted) :] == [f"{name} ({(~obs['sgw_matched']).sum()})"]


@pytest.mark.parametrize("label", ["guess", "T"])
def test_no_empty_row_is_left_when_unmatched_cells_join_others(cuts, label):
    sgw.tl.transfer(*cuts, obs="cell_type", unmatched=label)
    counts = cuts[1].obs["cell_type_sgw"].value_counts(sort=False)
    assert set(table_of(sgw.pl.transfer(*cuts, obs="cell_type")).columns) == set(counts.index)
    del cuts[1].obs["cell_type"]
    rows = [tick.get_text() for tick in sgw.pl.transfer(*cuts, obs="cell_type").get_yticklabels()]
    assert rows == [f"{name} ({count})" for name, count in counts.items()]


def test_cells_whose_matches_lack_a_label_are_not_called_new(cuts):
    cuts[0].obs["partial"] = cuts[0].obs["cell_type"].cat.remove_categories("T")
    sgw.tl.transfer(*cuts, obs="partial", unmatched="NEW")
    given = cuts[1].obs["partial_sgw"]
    rows = [tick.get_text() for tick in sgw.pl.transfer(*cuts, obs="partial").get_yticklabels()]
    assert rows[-2:] == [f"NEW ({(given == 'NEW').sum()})", f"no value ({given.isna().sum()})"]
