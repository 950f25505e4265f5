"""Pairs of tissue sections: real neighbours, and one section dealt into two whose true places are known."""

from dataclasses import dataclass
from functools import cache, partial

import anndata as ad
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.stats import ortho_group

HELD_OUT = {"hypothalamus_merfish_b", "tnbc_mibi"}
MIN_MATCHED = 0.6


@dataclass
class Sections:
    reference: ad.AnnData
    query: ad.AnnData
    truth: np.ndarray | None  # the query's places in the reference's frame
    options: dict


@cache
def _read(path) -> ad.AnnData:
    return ad.read_h5ad(path)


def _section(folder, file, name) -> ad.AnnData:
    """Read one section; without a name, the file's largest."""
    adata = _read(folder / f"{file}.h5ad")
    column = adata.obs["patient" if "patient" in adata.obs else "batch"]
    return adata[column == (name or column.value_counts().idxmax())].copy()


def _posed(places, rng) -> np.ndarray:
    return places @ ortho_group.rvs(2, random_state=rng) + np.ptp(places) * rng.normal(size=2)


def stretched(places, rng) -> np.ndarray:
    """Stretch by a tenth one way, and add waves of a fiftieth of the width."""
    unit, axes = (
        (places - places.mean(axis=0)) / np.ptp(places, axis=0).max(),
        ortho_group.rvs(2, random_state=rng),
    )
    waves = 0.02 * np.sin(2 * np.pi * (unit @ axes + rng.random(2)))[:, ::-1]
    return places + np.ptp(places, axis=0).max() * ((unit @ axes) * [0.1, 0] + waves) @ axes.T


def torn(places, rng) -> np.ndarray:
    """Pull a third of the section away, by 7% of the width."""
    direction = ortho_group.rvs(2, random_state=rng)[0]
    is_loose = places @ direction > np.quantile(places @ direction, 2 / 3)
    return places + 0.07 * np.ptp(places, axis=0).max() * np.outer(is_loose, direction)


def rescaled(places, rng) -> np.ndarray:
    return places * rng.uniform(3, 30)


def neighbours(first, second, *, folder, seed) -> Sections:
    reference, query = (_section(folder, "dlpfc", name) for name in (first, second))
    query.obsm["spatial"] = _posed(np.asarray(query.obsm["spatial"], float), np.random.default_rng(seed))
    return Sections(reference, query, None, {})


def dealt(file, name, kept, change=None, *, folder, seed) -> Sections:
    """Deal a section's cells into two, and keep a share of each from opposite ends."""
    adata, rng = _section(folder, file, name), np.random.default_rng([seed, 7])
    places = np.asarray(adata.obsm["spatial"], float)
    along, is_first = places @ rng.normal(size=2), rng.random(adata.n_obs) < 0.5
    masks = (
        is_first & (along <= np.quantile(along, kept)),
        ~is_first & (along >= np.quantile(along, 1 - kept)),
    )
    reference, query = (adata[mask].copy() for mask in masks)
    truth = places[masks[1]]
    query.obsm["spatial"] = _posed(truth if change is None else change(truth, rng), rng)
    return Sections(reference, query, truth, {"free_scale": True} if change is rescaled else {})


def score(sections: Sections, coupling) -> float:
    """Score real neighbours by the mass that joins equal layers, and dealt ones by where cells land."""
    plan = sparse.coo_matrix(coupling)
    mass = plan.sum(axis=0).A1
    if not mass.any():
        return 0.0
    if sections.truth is None:
        first, second = (
            section.obs["cell_type"].to_numpy(str) for section in (sections.reference, sections.query)
        )
        alike = np.average(first[plan.row] == second[plan.col], weights=plan.data)
        return alike * min((mass > 0).mean() / MIN_MATCHED, 1)
    places = np.asarray(sections.reference.obsm["spatial"], float)
    tree = KDTree(places)
    spacing = np.median(tree.query(places, 2)[0][:, 1])
    gaps = tree.query(sections.truth)[0] / spacing
    errors = np.linalg.norm(
        plan.T @ places / np.where(mass > 0, mass, np.nan)[:, None] - sections.truth, axis=1
    )
    return ((errors < 3 * spacing)[gaps <= 1.5].mean() + (mass == 0)[gaps > 3].mean()) / 2


TISSUES = {
    "Visium": ("dlpfc", "151674"),
    "Visium, another": ("dlpfc", "151676"),
    "osmFISH": ("cortex_osmfish_b", None),
    "MERFISH": ("hypothalamus_merfish_b", None),
    "MIBI": ("tnbc_mibi", None),
}
CUTS = {
    "three quarters shared": (0.8, None),
    "under half shared": (0.65, None),
    "stretched": (0.8, stretched),
    "torn": (0.8, torn),
    "other units": (0.8, rescaled),
}
TASKS = {
    ("Visium", f"{first} and {first + 1}"): partial(neighbours, str(first), str(first + 1))
    for first in (151673, 151674, 151675)
} | {(tissue, cut): partial(dealt, *TISSUES[tissue], *CUTS[cut]) for tissue in TISSUES for cut in CUTS}
