"""A few linked features give the evidence, and each side's own features the geometry."""

from io import StringIO

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from simulated import accuracy, assert_same_plan, pair, plan, round_trip

import sgw
from sgw._method.matching.profiles import LinkProfiles, held_out_agreement
from sgw._settings import DEFAULTS

# Types A to F in eight markers, so that any marker follows from the others.
CODES = np.array(
    [
        [int(bit) for bit in row]
        for row in ("11000110", "10101001", "01110001", "00011110", "11011000", "00100111")
    ]
)
SIZES = [90, 60, 60, 40, 40, 30]
LINKS = [(f"gene{index}", f"tag{index}") for index in range(8)]


def assay(prefix, seed, sizes=SIZES, noise=0.3, n_own=30):
    """Measure the eight markers, and features that the other assay lacks."""
    rng = np.random.default_rng(seed)
    kinds = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    unlinked_means = np.random.default_rng(len(prefix)).normal(size=(len(CODES), n_own))[kinds]
    values = np.hstack(
        [
            2 * CODES[kinds] + noise * rng.normal(size=(len(kinds), 8)),
            unlinked_means + 0.5 * rng.normal(size=unlinked_means.shape),
        ]
    )
    obs = pd.DataFrame(
        {"kind": pd.Categorical([chr(65 + kind) for kind in kinds])},
        [f"s{seed}c{row}" for row in range(len(kinds))],
    )
    return ad.AnnData(
        values.astype(np.float32), obs, pd.DataFrame(index=[f"{prefix}{index}" for index in range(8 + n_own)])
    )


def two_assays(**options):
    return assay("gene", 0, **options), assay("tag", 1, SIZES[::-1], **options)


@pytest.fixture(scope="module")
def linked_plan():
    return plan(*sgw.tl.align(*two_assays(), links=LINKS, copy=True))


@pytest.mark.parametrize("search", ["mass", "gvc"])
def test_links_match_assays_with_no_name_in_common(search):
    first, second = two_assays()
    sgw.tl.align(first, second, links=LINKS, search=search)
    assert accuracy(first, second) > (0.98 if search == "mass" else 0.8)
    assert sgw.get.summary(first, second)["mode"].item() == "links"
    assert not first.uns["sgw"]["ambiguous"]


def test_own_features_place_the_cells_that_noisy_links_cannot():
    first, second = two_assays(noise=2)
    nearest_code = ((second.X[:, None, :8] - 2 * CODES) ** 2).sum(axis=2).argmin(axis=1)
    assert (nearest_code == second.obs["kind"].cat.codes).mean() < 0.7  # the best that links alone allow
    sgw.tl.align(first, second, links=LINKS)
    assert accuracy(first, second) > 0.97


def test_five_shared_names_are_links():
    first, second = two_assays()
    second.var_names = [*first.var_names[:5], *second.var_names[5:]]
    sgw.tl.align(first, second)
    assert first.uns["sgw"]["params"]["n_shared_features"] == 5
    assert accuracy(first, second) > 0.98


@pytest.mark.parametrize(
    "links",
    [
        dict(LINKS),
        pd.Series(dict(LINKS)),
        pd.DataFrame(LINKS[::-1] + LINKS[:2]),
        pd.DataFrame(LINKS, columns=["gene", "tag"])[["tag", "gene"]].assign(sign="+", weight=3.0),
        pd.DataFrame({"gene": [*dict(LINKS), None]}, [*dict(LINKS).values(), "tag9"]),
        pd.read_csv(StringIO(pd.DataFrame(LINKS).to_csv())),
        np.array(LINKS),
        [(gene.upper(), tag) for gene, tag in LINKS],
        [*((*link, 1) for link in LINKS), ("gene9", "tag9", 0)],
    ],
)
def test_any_form_of_table_gives_the_same_result(links, linked_plan):
    assert_same_plan(plan(*sgw.tl.align(*two_assays(), links=links, copy=True)), linked_plan)


def test_a_negative_sign_turns_a_feature_round():
    first, second = two_assays()
    second.X[:, :5] = 2 - second.X[:, :5]
    sgw.tl.align(first, second, links=pd.DataFrame(LINKS).assign(sign=[-1] * 5 + [1] * 3))
    assert accuracy(first, second) > 0.98


def test_a_weight_lets_good_links_outvote_as_many_bad_ones():
    first, second = two_assays()
    bad = [(f"gene{index}", f"tag{(index + 3) % 8}", 0.02) for index in range(8)]
    sgw.tl.align(first, second, links=[(*link, 1) for link in LINKS] + bad)
    assert accuracy(first, second) > 0.98


def test_a_feature_may_be_in_several_links():
    first, second = two_assays()
    first.X[:, 8:10] = first.X[:, [0]] + np.random.default_rng(0).normal(size=(first.n_obs, 2))
    sgw.tl.align(
        first, second, links={tag: gene for gene, tag in LINKS} | {"tag0": ["gene0", "gene8", "gene9"]}
    )
    assert first.uns["sgw"]["params"]["n_shared_features"] == 10
    assert accuracy(first, second) > 0.98


@pytest.mark.parametrize(("factor", "offset"), [(0.01, 0), (3, -1), (1, -50), (1000, 0)])
def test_the_units_of_a_side_do_not_matter(factor, offset):
    first, second = two_assays()
    second.X = second.X * np.float32(factor) + np.float32(offset)
    sgw.tl.align(first, second, links=LINKS)
    assert accuracy(first, second) > 0.98


def test_each_side_may_lack_a_type():
    first, second = assay("gene", 0, [60, 60, 60, 60, 60, 0]), assay("tag", 1, [0, 40, 80, 60, 30, 60])
    sgw.tl.align(first, second, links=LINKS)
    assert accuracy(first, second) > 0.97
    assert accuracy(second, first) > 0.97


def test_use_rep_gives_the_geometry_and_links_the_evidence():
    first, second = two_assays(noise=2)
    for adata in (first, second):
        adata.obsm["X_own"] = adata.X[:, 8:]
    first, second = first[:, :8].copy(), second[:, :8].copy()
    second.var_names = first.var_names
    sgw.tl.align(first, second, use_rep="X_own", links=list(first.var_names))
    assert accuracy(first, second) > 0.97


def test_hundreds_of_faint_links_add_up():
    sides = two_assays()
    for seed, adata in enumerate(sides):
        means = np.random.default_rng(9).normal(size=(6, 300))[adata.obs["kind"].cat.codes]
        adata.obsm["activity"] = means + 5 * np.random.default_rng(seed).normal(size=means.shape)
    first, second = (
        ad.AnnData(side.obsm["activity"], side.obs, obsm={"X_own": side.X[:, 8:]}) for side in sides
    )
    sgw.tl.align(first, second, use_rep="X_own", links=list(first.var_names))
    assert accuracy(first, second) > 0.97


def test_a_table_of_orthologues_does_what_shared_names_do():
    first, second = (ad.AnnData(np.tile(side.X, 7), side.obs) for side in pair())
    first.var_names = second.var_names = [f"GENE{index:03}" for index in range(first.n_vars)]
    expected = plan(*sgw.tl.align(first, second, copy=True))
    second.var_names = "mouse_" + second.var_names[::-1]
    sgw.tl.align(first, second, links=dict(zip(first.var_names, second.var_names, strict=True)))
    assert_same_plan(plan(first, second), expected)


def test_links_that_say_nothing_are_flagged_with_low_confidence():
    first, second = two_assays()
    with pytest.warns(sgw.AmbiguityWarning, match="bear each other out"):
        sgw.tl.align(
            first, second, links=[(f"gene{index}", f"tag{index}") for index in range(8, 38)], overlap="full"
        )
    sgw.tl.transfer(first, second, obs="kind")
    assert first.uns["sgw"]["ambiguous"]
    assert second.obs["kind_sgw_confidence"].max() < 0.5


@pytest.mark.parametrize("n_links", [5, 8])
def test_a_handful_of_arbitrary_links_seldom_passes_for_real(n_links):
    def arbitrary(rng):
        design = np.column_stack([np.ones(40), rng.normal(size=(40, 10))])
        coefficients = rng.normal(size=(11, n_links))
        coefficients -= coefficients.mean(axis=1, keepdims=True)
        return LinkProfiles(design, coefficients, np.full(40, 1 / 40), np.ones(n_links))

    rng = np.random.default_rng(0)
    agreements = [held_out_agreement(arbitrary(rng), arbitrary(rng), DEFAULTS) for _ in range(50)]
    assert np.mean([agreement.chance(DEFAULTS) < 0.5 for agreement in agreements]) <= 0.1


def test_batches_of_an_outer_join_can_be_linked_saved_and_integrated(tmp_path):
    sides = {"rna": assay("gene", 0), "one": assay("tag", 1), "two": assay("tag", 2, SIZES[::-1])}
    adata = ad.concat(sides, join="outer", label="batch")
    sgw.tl.align(adata, batch_key="batch", reference="rna", links=LINKS)
    adata = round_trip(adata, tmp_path / "linked.h5ad")
    sgw.tl.transfer(adata, obs="kind")
    sgw.tl.integrate(adata)
    assert (adata.obs["kind_sgw"] == adata.obs["kind"]).mean() > 0.98
    points = pd.DataFrame(adata.obsm["X_sgw"], adata.obs_names)
    centres = points[adata.obs["batch"] == "rna"].groupby(adata.obs["kind"], observed=True).mean().to_numpy()
    nearest = ((points.to_numpy()[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)
    assert (nearest == adata.obs["kind"].cat.codes).mean() > 0.98


def test_a_link_that_is_not_found_is_named():
    with pytest.warns(
        sgw.SgwWarning, match="1 of 9 `links` were left out. `adata2.var` lacks or repeats 'CD3'"
    ):
        sgw.tl.align(*two_assays(), links=[*LINKS, ("gene9", "CD3")])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"links": LINKS[:4]}, ValueError, "4 usable pairs"),
        ({"links": [("a", "b")] * 9}, ValueError, "lacks or repeats 'a'"),
        ({"links": "gene"}, TypeError, "two columns"),
        ({"links": []}, TypeError, "two columns"),
        ({"links": [1, 2]}, ValueError, "two feature names"),
        ({"links": pd.DataFrame(LINKS).assign(note="x")}, ValueError, "has the columns"),
        ({"links": pd.DataFrame(LINKS).assign(weight=np.inf)}, ValueError, "finite number"),
        ({"links": pd.DataFrame(LINKS).assign(sign="up")}, ValueError, "finite number"),
        ({"links": LINKS, "joint_rep": "X"}, ValueError, "not both"),
    ],
)
def test_a_bad_table_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        sgw.tl.align(*two_assays(), **options)
