"""Lay out the findings as one HTML page that needs no network. Jinja escapes all the user's text."""

import platform
import string
from importlib.metadata import version
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from sgw._report import maps
from sgw._report.findings import Findings, counted, share

MAX_OPEN = 12  # populations; further ones are folded away
LETTERS = string.ascii_uppercase  # which mark the first populations on the map
LIBRARIES = "sgw", "anndata", "scanpy", "numpy", "scipy", "pandas", "numba"
# The stored parameters that the user chose, or that say what the alignment rested on.
OPTIONS = (
    "mode",
    "n_shared_features",
    "batch_key",
    "layer",
    "use_raw",
    "joint_rep",
    "use_rep",
    "gene_symbols",
    "labels",
    "overlap",
    "max_novelty",
    "rng",
    "sgw_version",
    "reference_name",
    "reference_id",
)
EVIDENCE = {
    "shared_features": "the features that they share",
    "links": "linked features and each data set's own structure",
    "joint_rep": "a given joint embedding",
    "geometry": "the shapes of the data sets alone",
}


def page(findings: Findings, title: str) -> str:
    """Return the HTML."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sgw._report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"number": "{:,}".format, "decimal": _decimal, "names": _names}
    environment.globals |= {"share": share, "counted": counted, "is_missing": pd.isna}
    groups, doubted = findings.groups, findings.doubted
    return environment.get_template("page.html").render(
        title=title,
        findings=findings,
        pictures=_pictures(findings),
        grades=findings.grades,
        doubted=doubted.to_dict("records"),
        most_open=MAX_OPEN,
        letters=LETTERS,
        comparisons={batch: rows.to_dict("records") for batch, rows in groups.groupby("batch", sort=False)},
        overview=_overview(groups),
        versions={"Python": platform.python_version()} | {name: version(name) for name in LIBRARIES},
        options=_options(findings),
        evidence=EVIDENCE.get(str(findings.digests[0].params["mode"]), "their coordinates and expression"),
    )


def _pictures(findings: Findings) -> list[maps.Picture]:
    digests = findings.digests
    cells = pd.concat([digest.cells.assign(query=digest.name) for digest in digests])
    cells = cells.sample(frac=1, random_state=0, ignore_index=True)  # so that no query hides another
    cells["letter"] = None
    by_population = cells.groupby(["query", "population"]).indices
    for letter, members in zip(LETTERS, findings.doubted["members"], strict=False):
        for member in members:
            rows = by_population.get((member["query"], member["name"]), [])
            cells.iloc[rows, cells.columns.get_loc("letter")] = letter
    if findings.reference is not None:
        cells = maps.with_new_ones_apart(cells, digests[0].backdrop)
    pictures = [maps.by_status(cells, digests[0].backdrop)]
    if findings.groupby is not None:
        pictures.append(maps.by_category(cells, "label", "Labels", digests[0].backdrop))
    if findings.reference is None:
        pictures.append(maps.by_category(cells, "batch", "Batches", digests[0].backdrop))
    return pictures


def _overview(groups: pd.DataFrame) -> dict[str, dict[str, dict[str, Any]]]:
    """Return the row of each label in each comparison."""
    overview: dict[str, dict[str, dict[str, Any]]] = {}
    for row in groups.to_dict("records"):
        overview.setdefault(row["label"], {})[row["batch"]] = row
    return overview


def _options(findings: Findings) -> dict[str, str]:
    """Return each option with the values that it had, over all queries."""
    options = {
        name: _names(np.ravel(value)) for name, value in findings.options.items() if value not in (None, ())
    }
    for name in OPTIONS:
        texts = [str(digest.params.get(name, "")) for digest in findings.digests]
        values = pd.unique(np.array(texts, object))
        if any(values):
            options[name] = _names(values) if len(values) <= 4 else f"{_names(values[:3])} and others"
    return options


def _decimal(value: float, digits: int = 2, sign: str = "") -> str:
    """Format a number, or NaN as nothing. Adding 0.0 turns -0.0 into 0.0."""
    return "" if pd.isna(value) else f"{round(value, digits) + 0.0:{sign}.{digits}f}"


def _names(items: Any) -> str:
    return ", ".join(map(str, items))
