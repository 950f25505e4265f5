"""The report, as a browser shows it."""

import io
import os
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from simulated import cells, clouds, responding, round_trip

import sgw

NAUGHTY = "<img src=x onerror=\"document.title='run'\"> & $\\frac$ 細胞"
QUIET = "gpu", "quic", "background-networking", "component-update", "sync"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not installed")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with playwright.sync_playwright() as driver:
        launched = driver.chromium.launch(
            executable_path=program,
            args=[f"--disable-{part}" for part in QUIET],
            chromium_sandbox=not is_root,
        )
        yield launched
        launched.close()


@pytest.fixture
def shown(browser, tmp_path):
    """Write a report and open it. It must ask for nothing, log nothing, and fit the window."""
    page, events = browser.new_page(viewport={"width": 1000, "height": 800}), []
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))

    def show(*objects, **options):
        sgw.pl.report(*objects, path=(path := tmp_path / "report.html"), groupby="kind", **options)
        page.goto(path.as_uri())
        assert [event for event in events if not event.startswith("data:")] == [path.as_uri()]
        assert page.evaluate("document.documentElement.scrollWidth") <= 1000
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        return page

    yield show
    page.close()


def with_umap(adata):
    angles = 2 * np.pi * adata.obs["kind"].cat.codes.to_numpy() / len(adata.obs["kind"].cat.categories)
    noise = np.random.default_rng(0).normal(size=(adata.n_obs, 2))
    adata.obsm["X_umap"] = 10 * np.column_stack([np.cos(angles), np.sin(angles)]) + noise
    return adata


def test_it_opens_with_the_answer_and_new_cells_stand_out(shown, aligned_pair):
    reference, query = aligned_pair
    before = [adata.obs.copy() for adata in aligned_pair]
    page = shown(with_umap(reference), query)
    summary = page.inner_text("#summary")
    assert "Of 200 cells, 160 (80%) got a label" in summary
    assert "40 cells (20%) had no counterpart in the reference, with 1 new population" in summary
    assert "marked by Gene4" in summary
    assert "D is lost" in summary
    assert page.locator("#confidence td:nth-child(2)").all_inner_texts() == ["80", "40", "40"]
    assert f"sgw {sgw.__version__}" in page.inner_text("#methods")
    pixels = plt.imread(io.BytesIO(page.locator("img").first.screenshot()))
    assert ((pixels[..., 0] > 0.7) & (pixels[..., 1:3].max(axis=2) < 0.25)).sum() > 300
    for adata, obs in zip(aligned_pair, before, strict=True):
        pd.testing.assert_frame_equal(adata.obs, obs)


def test_the_users_text_stays_text(shown):
    reference, query = with_umap(cells(dict.fromkeys("ABC", 50), 1)), cells(dict.fromkeys("ABE", 50), 2)
    reference.obs["kind"] = reference.obs["kind"].cat.rename_categories({"A": NAUGHTY})
    reference.var_names = query.var_names = "<b>" + query.var_names
    reference.uns["title"] = NAUGHTY
    sgw.tl.align(reference, {NAUGHTY: query})
    page = shown(reference, {NAUGHTY: query}, title=f"</title>{NAUGHTY}")
    assert page.title() == f"</title>{NAUGHTY}"
    assert page.locator("img").count() == 2
    assert NAUGHTY in page.inner_text("#confidence")
    assert "<b>Gene4" in page.inner_text(".populations")


def test_a_population_of_many_queries_is_one_row(shown):
    reference = with_umap(cells(dict.fromkeys("ABC", 50), 0))
    queries = [cells(dict.fromkeys("ABCE", 25), seed, 0.1) for seed in range(1, 31)]
    sgw.tl.align(reference, queries)
    page = shown(reference, queries)
    assert "in 30 queries" in page.inner_text("#summary")
    assert page.locator("#queries tbody tr").count() == page.locator("#overview thead th").count() == 30
    (row,) = page.locator(".populations tr:has(.new)").all()
    assert "query 30" not in row.inner_text()
    row.locator("summary").click()
    assert "query 30: new 0" in row.inner_text()


def test_fifty_labels_each_get_a_row(shown):
    sides = [clouds(15 * np.eye(50), [25] * 50, seed) for seed in (0, 1)]
    sgw.tl.align(with_umap(sides[0]), sides[1], joint_rep="X_joint")
    assert shown(*sides).locator("#confidence tbody tr").count() == 50


def test_the_warnings_of_a_stored_alignment_are_repeated(tmp_path):
    reference, query = with_umap(cells(dict.fromkeys("AB", 50), 1)), cells(dict.fromkeys("CD", 50), 2)
    with pytest.warns(sgw.SgwWarning, match="`adata1` and .*`adata2`") as caught:
        sgw.tl.align(reference, query)
    sgw.pl.report(
        round_trip(reference, tmp_path / "a.h5ad"),
        round_trip(query, tmp_path / "b.zarr"),
        groupby="kind",
        path=tmp_path / "r.html",
    )
    text = (tmp_path / "r.html").read_text().split("</section>")[0]
    assert (
        str(caught[0].message).replace("`adata1`", "the reference").replace("`adata2`", "the query")[:70]
        in text
    )


@pytest.mark.parametrize(
    "options", [{"groupby": None}, {"groupby": "absent"}, {"path": "."}, {"key": "other"}]
)
def test_bad_arguments_leave_the_earlier_file(aligned_pair, tmp_path, options):
    (path := tmp_path / "report.html").write_text("earlier")
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        sgw.pl.report(*aligned_pair, **{"groupby": "kind", "path": path} | options)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])


def opening(tmp_path, *objects, **options):
    sgw.pl.report(*objects, groupby="kind", path=tmp_path / "report.html", **options)
    return (tmp_path / "report.html").read_text().split("</section>")[0]


def test_a_query_of_one_type_and_types_that_could_not_be_judged_are_pointed_out(tmp_path):
    reference, query = with_umap(clouds(12 * np.eye(3, 6), [60] * 3, 0)), clouds(12 * np.eye(3, 6), [60], 1)
    text = opening(tmp_path, *sgw.tl.align(reference, query, joint_rep="X_joint", copy=True))
    assert "Nearly all cells of query got one label" in text
    assert "1 of the 3 types could not be judged" in text


def test_conditions_are_compared_across_queries_and_hide_no_new_population(tmp_path):
    reference = with_umap(cells(dict.fromkeys("ABC", 60), 0))
    queries = [
        responding(cells(dict.fromkeys("ABC" + "E" * (seed == 1), 40), seed, 0.1), "B" * (seed > 2))
        for seed in range(1, 5)
    ]
    for query, state in zip(queries, ["well", "well", "ill", "ill"], strict=True):
        query.obs["state"] = state
    sgw.tl.align(reference, queries)
    text = opening(tmp_path, reference, queries, condition_key="state", control="well")
    assert "In ill against well, B is changed" in text
    assert "with 1 new population" in text
