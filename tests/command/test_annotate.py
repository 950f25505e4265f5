"""From files to tables."""

import gzip
import hashlib
import subprocess
import sys
import warnings
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse
from simulated import cells, save

import sgw

ANNOTATE = "annotate atlas.h5ad query.h5ad --label kind --out out --no-report"


def given(folder="out"):
    return pd.read_csv(f"{folder}/cells.csv", index_col=0)


def assert_right(table, query=None):
    truth = (ad.read_h5ad("query.h5ad") if query is None else query).obs["kind"].astype(str)
    assert table["kind_sgw"].fillna("E").to_dict() == truth.to_dict()


def files(folder="."):
    return {
        path: hashlib.sha256(path.read_bytes()).digest() for path in Path(folder).rglob("*") if path.is_file()
    }


def test_it_writes_what_the_functions_give_and_changes_no_input(sgw_command):
    before = files()
    assert sgw_command(ANNOTATE, "--h5ad").exit_code == 0
    assert before.items() <= files().items()
    atlas, query = sgw.tl.align(ad.read_h5ad("atlas.h5ad"), ad.read_h5ad("query.h5ad"), copy=True)
    sgw.tl.transfer(atlas, query, obs="kind")
    assert_right(given())
    np.testing.assert_allclose(given()["kind_sgw_confidence"], query.obs["kind_sgw_confidence"], atol=1e-5)
    assert given()["sgw_status"].tolist() == query.obs["sgw_status"].tolist()
    columns = ["label", "verdict", "n_cells"]
    expected = sgw.get.populations(atlas, query, groupby="kind")[columns]
    assert pd.read_csv("out/populations.csv")[columns].to_numpy().tolist() == expected.to_numpy().tolist()
    pd.testing.assert_frame_equal(
        ad.read_h5ad("out/annotated/query.h5ad").obs, query.obs, check_categorical=False
    )
    assert not Path("out/report.html").exists()


def test_the_module_runs_without_importing_scanpy_or_matplotlib(sgw_command):
    command = [sys.executable, "-X", "importtime", "-m", "sgw", *ANNOTATE.split()]
    log = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    imported = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "anndata" in imported
    assert not imported & {"scanpy", "matplotlib.pyplot", "sklearn"}
    assert_right(given())


def as_cell_ranger_h5(query, path):
    counts = sparse.csr_matrix(query.X.astype(np.int32))
    with h5py.File(path := path / "filtered_feature_bc_matrix.h5", "w") as file:
        matrix = {
            "data": counts.data,
            "indices": counts.indices,
            "indptr": counts.indptr,
            "shape": counts.shape[::-1],
        }
        texts = {
            "barcodes": query.obs_names,
            "features/name": query.var_names,
            "features/id": "id" + query.var_names,
        }
        texts |= {
            "features/feature_type": ["Gene Expression"] * query.n_vars,
            "features/genome": ["G"] * query.n_vars,
        }
        for name, values in (
            matrix | {name: np.array(list(values), "S") for name, values in texts.items()}
        ).items():
            file[f"matrix/{name}"] = values
    return path


def as_matrix_folder(query, path, ending=".gz", features="features.tsv"):
    (folder := path / "filtered_feature_bc_matrix").mkdir()
    opener = gzip.open if ending else open
    with opener(folder / f"matrix.mtx{ending}", "wb") as file:
        io.mmwrite(file, sparse.coo_matrix(query.X.T.astype(int)))
    var = pd.DataFrame({"id": "id" + query.var_names, "name": query.var_names, "type": "Gene Expression"})
    var.iloc[:, : 2 if features == "genes.tsv" else 3].to_csv(
        folder / f"{features}{ending}", sep="\t", header=False, index=False
    )
    query.obs_names.to_series().to_csv(folder / f"barcodes.tsv{ending}", header=False, index=False)
    return folder


def as_h5mu(query, path):
    mudata = pytest.importorskip("mudata")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of mudata's changing defaults
        proteins = ad.AnnData(query.X[:, :3], query.obs[[]])
        mudata.MuData({"prot": proteins, "rna": query}).write(path / "sample.h5mu")
    return path / "sample.h5mu"


FORMS = {
    "zarr": lambda query, path: save(query, path / "sample.zarr"),
    "modalities": as_h5mu,
    "h5": as_cell_ranger_h5,
    "matrix": as_matrix_folder,
    "the folder above": lambda query, path: as_matrix_folder(query, path).parent,
    "old matrix": lambda query, path: as_matrix_folder(query, path, "", "genes.tsv"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_labels(sgw_command, form):
    (folder := Path("sample/outs")).mkdir(parents=True)
    path = FORMS[form](ad.read_h5ad("query.h5ad"), folder)
    assert sgw_command(ANNOTATE.replace("query.h5ad", str(path))).exit_code == 0
    assert_right(given())
    assert set(given()["query"]) == {"sample"}


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("ours,theirs\n", "{0},{1}\n", "utf-8"),
        ('"ours" "theirs" "weight"\n', '"{2}7" "{0}" "{1}" 1\n', "ascii"),
        ("", "{1}\t{0}\r\n", "utf-16"),
        ("ours;theirs;weight\n;;\n", "{0}; {1};1,0\n\n", "utf-8-sig"),
        ("Orthologues, März\n\n,ours,theirs,sign\n", '{2},"{0}","{1}",+\n', "cp1252"),
    ],
)
def test_a_table_of_links_reads_however_it_was_saved(sgw_command, header, row, encoding):
    query = ad.read_h5ad("query.h5ad")
    rows = [row.format(name, f"other{name}", number) for number, name in enumerate(query.var_names)]
    query.var_names = "other" + query.var_names
    save(query, Path("query.h5ad"))
    Path("links.txt").write_bytes((header + "".join(rows)).encode(encoding))
    assert sgw_command(ANNOTATE, "--links", "links.txt", "--h5ad").exit_code == 0
    assert ad.read_h5ad("out/annotated/query.h5ad").uns["sgw"]["params"]["n_shared_features"] == query.n_vars
    assert (given()["kind_sgw"] == query.obs["kind"].astype(str))[query.obs["kind"] != "E"].mean() > 0.95


def test_peaks_are_linked_by_an_annotation(sgw_command):
    query, starts = cells(dict.fromkeys("ABCD", 60), 3), 10_000 * np.arange(1, 81)
    lines = [
        f'chr1\tx\tgene\t{start}\t{start + 900}\t.\t+\t.\tgene_id "{name}"; gene_name "{name}";\n'
        for name, start in zip(query.var_names, starts, strict=True)
    ]
    Path("genes.gtf").write_text("".join(lines))
    query.var_names = [f"chr1:{start + 100}-{start + 600}" for start in starts]
    save(query, Path("query.h5ad"))
    refused = sgw_command(ANNOTATE)
    assert (refused.exit_code, "--annotation" in refused.output) == (1, True)
    assert sgw_command(ANNOTATE, "--annotation", "genes.gtf").exit_code == 0
    assert (given()["kind_sgw"] == query.obs["kind"].astype(str)).mean() > 0.95


@pytest.mark.parametrize(
    ("line", "named"),
    [
        (ANNOTATE.replace("kind", "knid"), "'knid'.*atlas.h5ad.*'kind'"),
        (ANNOTATE.replace("query.h5ad", "absent.h5ad"), "absent.h5ad does not exist"),
        (ANNOTATE.replace("atlas.h5ad", "text.h5ad"), "text.h5ad cannot be read"),
        (ANNOTATE.replace("query.h5ad", "cut.h5ad"), "cut.h5ad cannot be read"),
        (ANNOTATE.replace("query.h5ad", "empty"), "empty cannot be read"),
        (ANNOTATE.replace("out out", "out text.h5ad"), "text.h5ad is a file"),
        (f"{ANNOTATE} --batch donor", "'donor'.*query.h5ad"),
        (f"{ANNOTATE} --layer counts", "query.h5ad.*--layer names 'counts'"),
        (f"{ANNOTATE} --links text.h5ad", "text.h5ad"),
        (f"{ANNOTATE} --annotation absent.gtf", "absent.gtf"),
        (f"{ANNOTATE} --max-novelty 2", "--max-novelty"),
        ("prepare atlas.h5ad --label knid --out small.h5ad", "'knid'"),
        ("prepare atlas.h5ad --label kind --out atlas.h5ad --overwrite", "would change an input"),
        ("integrate atlas.h5ad --batch donor --out out", "'donor'"),
        ("integrate atlas.h5ad --batch kind --condition kind --out out", "needs --label"),
        ("integrate atlas.h5ad --batch kind --label kind --condition kind --control Z --out out", "'Z'"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it_and_nothing_is_written(sgw_command, line, named):
    Path("text.h5ad").write_text("no data")
    Path("cut.h5ad").write_bytes(Path("query.h5ad").read_bytes()[:9_000])
    Path("empty").mkdir()
    before, folders = files(), set(Path().iterdir())
    result = sgw_command(line)
    assert result.exit_code != 0
    (message,) = result.output.splitlines()
    assert pd.Series(message).str.contains(named).item(), message
    assert (files(), set(Path().iterdir())) == (before, folders)


def test_one_bad_query_costs_only_itself_and_namesakes_are_told_apart(sgw_command):
    Path("other").mkdir()
    other = cells(dict.fromkeys("ABC", 30), 5)
    save(other, Path("other/query.h5ad"))
    Path("bad.h5ad").write_text("no data")
    result = sgw_command("annotate atlas.h5ad query.h5ad bad.h5ad other/query.h5ad --label kind --out out")
    assert result.exit_code == 1
    assert "Error: bad.h5ad cannot be read" in result.output
    assert_right(given().query("query == 'other_query'"), other)
    assert_right(given().query("query != 'other_query'"))
    assert "bad has no result" in Path("out/report.html").read_text()


def test_no_query_is_lost_when_a_numbered_name_is_another_files(sgw_command):
    paths = ["a.h5ad", "a.zarr", "a_2.h5ad"]
    for seed, path in enumerate(paths, start=3):
        save(cells(dict.fromkeys("ABC", 10 * seed), seed), Path(path))
    assert sgw_command(ANNOTATE.replace("query.h5ad", " ".join(paths))).exit_code == 0
    assert sorted(given()["query"].value_counts()) == [90, 120, 150]


def test_nothing_is_overwritten_unasked_or_left_half_written(sgw_command, monkeypatch):
    assert sgw_command(ANNOTATE.replace("--no-report", "--h5ad")).exit_code == 0
    Path("out/annotated/notes.txt").write_text("mine")
    before = files("out")
    assert "--overwrite" in sgw_command(ANNOTATE).output
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_text", lambda *_, **__: open("/no/such/folder/report", "w"))  # noqa: SIM115
        assert sgw_command(ANNOTATE.replace("--no-report", "--overwrite --seed 1")).exit_code == 1
    assert files("out") == before
    assert sgw_command(ANNOTATE, "--overwrite").exit_code == 0
    assert set(before) - set(files("out")) == {Path("out/report.html")}


@pytest.mark.parametrize("others", ["", "other.h5ad"])
def test_raw_is_read_on_request_and_the_annotated_file_keeps_all_else(sgw_command, others):
    query = ad.read_h5ad("query.h5ad")
    query.raw, query.X = query.copy(), np.ones_like(query.X)
    for name in ("query.h5ad", "other.h5ad"):
        save(query, Path(name))
    assert sgw_command(f"{ANNOTATE} {others} --use-raw --h5ad").exit_code == 0
    assert_right(given().query("query == 'query'"))
    assert (ad.read_h5ad("out/annotated/query.h5ad").X == 1).all()


def test_text_stays_text_in_a_spreadsheet(sgw_command):
    atlas, query = ad.read_h5ad("atlas.h5ad"), ad.read_h5ad("query.h5ad")
    atlas.obs["kind"] = atlas.obs["kind"].cat.rename_categories({"A": "=1+1", "B": '@x, "y"\nz', "C": "-1"})
    query.obs_names = ["+cell", *query.obs_names[1:]]
    save(atlas, Path("atlas.h5ad"))
    save(query, Path("query.h5ad"))
    sgw_command(ANNOTATE)
    assert set(given()["kind_sgw"].dropna()) == {"'=1+1", '\'@x, "y"\nz', "-1"}
    assert given().index[0] == "'+cell"
    assert "'=1+1" in pd.read_csv("out/populations.csv")["label"].tolist()


def test_a_prepared_reference_and_a_cluster_give_the_same_tables(sgw_command):
    from dask.distributed import LocalCluster

    save(cells(dict.fromkeys("ABC", 30), 5), Path("other.h5ad"))
    sgw_command("annotate atlas.h5ad query.h5ad other.h5ad --label kind --out here --no-report")
    assert "expression" in sgw_command("prepare atlas.h5ad --label kind --out small.h5ad").output
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None) as cluster:
        line = "annotate small.h5ad query.h5ad other.h5ad --label kind --out there --cluster"
        assert sgw_command(line, cluster.scheduler_address).exit_code == 0
    for name in ("cells.csv", "populations.csv"):
        assert Path("there", name).read_text() == Path("here", name).read_text()


def test_the_example_runs_as_the_readme_has_it(sgw_command):
    assert sgw_command("example example").exit_code == 0
    assert (
        sgw_command(
            "annotate example/reference.h5ad example/query.h5ad --label cell_type --out out"
        ).exit_code
        == 0
    )
    assert "CD79A" in Path("out/report.html").read_text().split("</section>")[0]
