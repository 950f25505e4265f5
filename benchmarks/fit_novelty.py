"""Fit the weights of the novelty: on all data sets, and with each left out in turn.

python benchmarks/fit_novelty.py DATA_FOLDER
"""

import argparse
import warnings
from pathlib import Path

import absences
import numpy as np
import pandas as pd
import scanpy as sc
from joblib import Parallel, delayed
from sklearn.linear_model import LogisticRegression

from sgw._input.sides import read_sides
from sgw._method.embedding.points import Sources, embed
from sgw._method.geometry.layout import Layout
from sgw._method.geometry.space import build_space
from sgw._method.matching.evidence import Overlap
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.priors import Priors, priors_of_landmarks
from sgw._settings import DEFAULTS

SEED = 100  # no score is taken at this one
PRIOR = 0.4  # of the populations, in data that are expected to overlap only in part
MAKE_UP_WEIGHT = 0.25  # sides with little in common are rarer in practice than among the runs
FEWEST_KNOWN, STRAY_SHARE = 10, 0.01
RIDGE = 1e-7  # few pairs fit nowhere, so unchecked the last weight swings with the data set left out
MEASURES = ["excess", "cosine distance", "least cosine distance"]


def examples(cut, sides: tuple[int, ...]) -> pd.DataFrame:
    """Return the measures of each landmark and type in it. A side weighs 1, and its types about alike."""
    rng, objects = np.random.default_rng(0), (cut.reference, cut.query)
    embedding = embed(read_sides(*objects, None, None), Sources(), DEFAULTS, rng, shared_features=True)
    spaces = tuple(
        build_space(points, Layout(style="adaptive"), DEFAULTS, rng) for points in embedding.points
    )
    anchored = FeatureEvidence.of(
        spaces, priors_of_landmarks(Priors(), *spaces, DEFAULTS), Overlap(), embedding.decoder, rng
    ).anchored
    labels, tables = (
        [np.asarray(cell_types, str) for cell_types in (cut.reference.obs[cut.column], cut.truth)],
        [],
    )
    for side in sides:
        cells = pd.DataFrame(
            {"landmark": spaces[side].landmark_of_cell, "type": labels[side][embedding.sides[side].usable]}
        )
        cells["weight"] = 1 / np.maximum(cells.groupby("type").transform("size"), absences.MIN_CELLS)
        table = cells.groupby(["landmark", "type"], as_index=False).sum()
        shares = table["type"].map(pd.Series(labels[1 - side]).value_counts(normalize=True))
        table["is_absent"] = shares.isna()
        table[MEASURES] = anchored.measures(side)[table["landmark"]]
        # A type with a few stray cells on the other side is an example of neither kind.
        table = table[~(shares < min(FEWEST_KNOWN / len(labels[1 - side]), STRAY_SHARE))]
        # An absent type that is no population of its own cannot be judged as one.
        table = table[
            ~table["is_absent"] | table["type"].isin(absences.distinct_types(objects[side], labels[side]))
        ]
        tables.append(table.assign(weight=table["weight"] / table["weight"].sum() / len(sides)))
    return pd.concat(tables)


def examples_of(sample: str, folder: Path) -> pd.DataFrame:
    warnings.simplefilter("ignore")
    sc.settings.verbosity = "error"
    removals = [examples(cut, (1,)) for _, cut in absences.removals(sample, folder=folder, seed=SEED)]
    make_ups = [examples(cut, (0, 1)) for cut in absences.make_ups(sample, folder=folder, seed=SEED)]
    make_ups = [table.assign(weight=MAKE_UP_WEIGHT * table["weight"]) for table in make_ups]
    return pd.concat(removals + make_ups).assign(data=absences.data_set(sample))


def fitted(table: pd.DataFrame) -> tuple[float, ...]:
    is_absent = table["is_absent"].to_numpy()
    shares = table["weight"] / table.groupby("is_absent")["weight"].transform("sum").to_numpy()
    model = LogisticRegression(C=1 / RIDGE, solver="newton-cholesky", tol=1e-8)
    model.fit(table[MEASURES], is_absent, shares * np.where(is_absent, PRIOR, 1 - PRIOR))
    return tuple(np.r_[model.intercept_, model.coef_[0]].round(2).tolist())


def all_weights(folder: Path) -> dict[str, tuple[float, ...]]:
    """Return the weights fitted without each data set, and under "" those fitted on all."""
    table = pd.concat(
        Parallel(n_jobs=-1)(delayed(examples_of)(sample, folder) for sample in absences.SAMPLES)
    )
    return {name: fitted(table[table["data"] != name]) for name in [*table["data"].unique(), ""]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    for name, weights in all_weights(parser.parse_args().folder).items():
        print(f"without {name}:" if name else "on all, for `novelty_weights`:", weights)
