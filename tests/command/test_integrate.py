from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from simulated import cells, responding, save


def cohort():
    donors = [responding(cells(dict.fromkeys("ABC", 40), seed, 0.1), "B" * (seed > 1)) for seed in range(4)]
    adata = ad.concat(donors, label="donor")
    adata.obs["state"] = np.where(adata.obs["donor"].astype(int) > 1, "ill", "well")
    return adata


def test_batches_alone_give_an_embedding(sgw_command):
    save(cohort(), Path("cohort.h5ad"))
    assert sgw_command("integrate cohort.h5ad --batch donor --out out --no-report").exit_code == 0
    merged, table = ad.read_h5ad("out/integrated.h5ad"), pd.read_csv("out/cells.csv", index_col=0)
    assert merged.obsm["X_sgw"].shape[0] == 480
    assert table["sgw_matched"].to_dict() == merged.obs["sgw_matched"].to_dict()
    assert "verdict" in pd.read_csv("out/populations.csv")


def test_a_condition_is_compared_and_reported_with_the_labels_filled_in(sgw_command):
    adata = cohort()
    truth = adata.obs["kind"].astype(str)
    adata.obs["kind"] = truth.where(np.arange(adata.n_obs) % 2 == 0, "Unknown")
    save(adata, Path("cohort.h5ad"))
    line = "integrate cohort.h5ad --batch donor --label kind --condition state --control well --out out"
    assert sgw_command(line).exit_code == 0
    assert pd.read_csv("out/cells.csv", index_col=0)["kind_sgw"].to_dict() == truth.to_dict()
    assert pd.read_csv("out/populations.csv")["verdict"].tolist() == ["shared", "changed", "shared"]
    assert (ad.read_h5ad("out/integrated.h5ad").obs["kind"] == "Unknown").sum() == 240
    page = Path("out/report.html").read_text()
    assert "240 cells without a label got one" in page
    assert "In ill against well, B is changed." in page
