"""Score what is found when a type is taken out of the reference, and draw the reliability curves.

python benchmarks/absent_types.py DATA_FOLDER [--seeds 2] [--with peers fits] [--set-aside] [--picture FILE]

With `fits`, each data set is aligned with weights that were fitted without it.
"""

import argparse
import warnings
from pathlib import Path

import absences
import cuts
import fit_novelty
import numpy as np
import pandas as pd
import peers
import scanpy as sc
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit

import sgw
from sgw._settings import DEFAULTS, changed

SCORES = ["found", "silent", "kept", "doubted", "lost"]
REJECTION_RATIOS = 1.1, 1.25, 1.5, 2
SURE = 0.9


def with_sgw(cut, weights) -> pd.DataFrame:
    """Return each query cell's label, status, novelty, and confidence before it is calibrated."""
    with changed(novelty_weights=weights, confidence_slope=1):
        reference, query = sgw.tl.align(cut.reference, cut.query, copy=True)
    sgw.tl.transfer(reference, query, obs=cut.column)
    names = {"cell_type_sgw": "label", "cell_type_sgw_confidence": "confidence", "sgw_novelty": "novelty"}
    names["sgw_status"] = "status"
    return query.obs[list(names)].rename(columns=names)


def with_harmony(cut) -> dict[str, pd.Series]:
    embedding = peers.harmony_embedding(cut)
    return {f"Harmony, {ratio}": peers.vote_if_near(cut, *embedding, ratio) for ratio in REJECTION_RATIOS}


def outcome(cut, removed, labels, is_doubted=False) -> dict[str, float]:
    truth, labels = cut.truth.astype(str), labels.astype(object)
    is_doubted = labels.notna() & is_doubted
    is_shared = truth.isin(set(cut.reference.obs[cut.column]))
    is_shared &= truth.map(truth.value_counts()) >= cuts.SMALLEST_SCORED_TYPE
    return {
        "found": labels[truth == removed].isna().mean(),
        "silent": (labels.notna() & ~is_doubted)[truth == removed].mean(),
        "doubted": is_doubted[is_shared].groupby(truth).mean().mean(),
        "kept": (labels == truth)[is_shared].groupby(truth).mean().mean(),
        "lost": labels.isna()[is_shared].groupby(truth).mean().mean(),
    }


def run_sample(sample, folder, seed, weights, with_peers) -> tuple[list[dict], list[pd.DataFrame]]:
    """Return a row for each removal and method, and for each removal a table of its cells."""
    warnings.simplefilter("ignore")
    sc.settings.verbosity = "error"
    rows, tables = [], []
    for removed, cut in absences.removals(sample, folder=folder, seed=seed):
        if absences.ALL_SAMPLES[sample][0] not in cuts.INTENSITIES:
            cut = absences.with_doublets(cut, seed)
        cells = with_sgw(cut, weights)
        outcomes = {"sgw": outcome(cut, removed, cells["label"], cells["status"] == "uncertain")}
        if with_peers:
            outcomes |= {name: outcome(cut, removed, labels) for name, labels in with_harmony(cut).items()}
        rows += [{"sample": sample, "method": name} | scores for name, scores in outcomes.items()]
        tables.append(
            cells.drop(columns="label").assign(
                sample=sample,
                data=absences.data_set(sample),
                weight=1 / len(cells),
                is_right=cells["label"].astype(object) == cut.truth.astype(object),
                is_absent=~cut.truth.isin(set(cut.reference.obs[cut.column])),
                is_removed=cut.truth == removed,
                is_doublet=cut.truth == "doublet",
            )
        )
    return rows, tables


def fitted_slope(cells: pd.DataFrame) -> float:
    odds = logit(cells["confidence"].clip(0.01, 0.99)) * np.where(cells["is_right"], 1, -1)
    return minimize_scalar(lambda slope: cells["weight"] @ np.logaddexp(0, -slope * odds), (1, 2)).x


def calibrated(labelled: pd.DataFrame) -> pd.DataFrame:
    """Give each data set's confidences the slope that was fitted on the others."""
    slopes = {name: fitted_slope(labelled[labelled["data"] != name]) for name in labelled["data"].unique()}
    print(f"on all, for `confidence_slope`: {fitted_slope(labelled):.2f}")
    return labelled.assign(confidence=expit(labelled["data"].map(slopes) * logit(labelled["confidence"])))


def reliability(cells: pd.DataFrame, claim: str, fact: str) -> pd.DataFrame:
    """Return, by tenths, the mean claim, how often it held, and the share of the cells."""
    weighted = cells[[claim, fact]].mul(cells["weight"], axis=0).set_axis(["claimed", "held"], axis=1)
    sums = weighted.assign(share=cells["weight"]).groupby((10 * cells[claim]).clip(upper=9).astype(int)).sum()
    return sums.div(sums["share"], axis=0).assign(share=sums["share"] / sums["share"].sum())


def calibration_error(curve: pd.DataFrame) -> float:
    return float(curve["share"] @ (curve["claimed"] - curve["held"]).abs())


def report_scores(runs: pd.DataFrame) -> None:
    by_sample = runs.groupby(["method", "sample"])[SCORES].mean()
    print(by_sample.groupby("method").mean().round(3), by_sample.loc["sgw"].round(2), sep="\n")


def report_confidence(cells: pd.DataFrame, labelled: pd.DataFrame) -> None:
    sure = labelled[labelled["confidence"] > SURE]
    for name, column in (("removed cells", "is_removed"), ("doublets", "is_doublet")):
        share = sure["weight"] @ sure[column] / (cells["weight"] @ cells[column])
        print(f"{name} labelled with over {SURE}: {share:.3f}")
    for least in (0, 0.7, SURE):
        confident = labelled[labelled["confidence"] > least]
        share, right = (
            confident["weight"].sum() / labelled["weight"].sum(),
            np.average(confident["is_right"], weights=confident["weight"]),
        )
        print(f"confidence over {least}: {share:.2f} of the labels, {right:.2f} of them right")


def report_reliability(cells: pd.DataFrame, claim: str, fact: str, ax) -> None:
    curve = reliability(cells, claim, fact)
    each = [reliability(sample_cells, claim, fact) for _, sample_cells in cells.groupby("sample")]
    median = np.median([calibration_error(sample_curve) for sample_curve in each])
    print(f"{claim}: calibration error {calibration_error(curve):.3f}, in the median pair {median:.3f}")
    print(curve.round(2).T.to_string())
    for filled_bins in (sample_curve[sample_curve["share"] > 0.01] for sample_curve in each):
        (line,) = ax.plot(filled_bins["claimed"], filled_bins["held"], color="0.8", linewidth=0.8)
    line.set_label("one pair of samples")
    ax.plot(curve["claimed"], curve["held"], "o-", label="all pairs")
    ax.plot([0, 1], [0, 1], "k:", label="ideal")
    ax.set(xlabel=claim, aspect="equal")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--picture", type=Path, help="where to save the reliability curves")
    parser.add_argument("--with", dest="extras", nargs="+", choices=["peers", "fits"], default=[])
    parser.add_argument("--set-aside", action="store_true", help="use the data sets that had no say")
    args = parser.parse_args()
    weights = fit_novelty.all_weights(args.folder) if "fits" in args.extras else {}
    if weights:
        print("on all, for `novelty_weights`:", weights[""])
    results = Parallel(n_jobs=-1)(
        delayed(run_sample)(
            sample,
            args.folder,
            seed,
            weights.get(absences.data_set(sample), DEFAULTS.novelty_weights),
            "peers" in args.extras,
        )
        for sample in (absences.SET_ASIDE if args.set_aside else absences.SAMPLES)
        for seed in range(args.seeds)
    )
    cells = pd.concat([table for _, tables in results for table in tables], ignore_index=True)
    cells["weight"] /= cells.groupby("sample")["weight"].transform("sum")
    report_scores(pd.DataFrame([row for rows, _ in results for row in rows]))
    labelled = calibrated(cells.dropna(subset="confidence"))
    report_confidence(cells, labelled)
    figure = Figure(figsize=(8, 4.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    report_reliability(cells[~cells["is_doublet"]], "novelty", "is_absent", left)
    report_reliability(labelled, "confidence", "is_right", right)
    left.set_ylabel("share of cells with no counterpart")
    right.set_ylabel("share of labels that are right")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    if args.picture:
        figure.savefig(args.picture, dpi=110)


if __name__ == "__main__":
    main()
