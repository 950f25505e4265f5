"""What a report needs of one query: small, so that hundreds can be held and sent between machines."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw import _store
from sgw._input.sides import Side
from sgw._method.geometry.umap import umap_of
from sgw._method.status import STATUSES
from sgw._runtime.csr import row_normalised
from sgw._settings import current
from sgw._workflows.census.groups import is_one_object
from sgw._workflows.census.roster import Roster
from sgw._workflows.integration import joint_embeddings
from sgw._workflows.populations import guesses

GRADES = {"over 0.9": 0.9, "0.7 to 0.9": 0.7, "under 0.7": 0.0}  # of confidence, and where each starts
CELLS_DRAWN = 20_000  # on the map, of all queries together
MIN_DRAWN = 30  # of each new or uncertain population
ONE_TYPE_SHARE = 0.9  # a query counts as one type if over this share of its cells get the same label
JITTER = 0.004  # of the map's width, since several cells may lie at one match


@dataclass(frozen=True)
class Digest:
    """One query, or the batches of one object."""

    name: str
    statuses: pd.Series  # the number of cells with each verdict
    grades: pd.DataFrame  # labels x `GRADES`: the numbers of cells that were given each
    n_batches: int
    cells: pd.DataFrame  # a sample, with `x`, `y`, `label`, `status`, `population` and `batch`
    backdrop: np.ndarray  # the reference's cells on the same map
    n_reference: int
    params: dict[str, Any]
    warnings: list[str]

    @property
    def n_cells(self) -> int:
        """The number of all its cells."""
        return int(self.statuses.sum())

    @property
    def is_one_type(self) -> bool:
        """Whether it is a query in which nearly every cell got the same label."""
        return self.n_reference > 0 and self.grades.sum(axis=1).max() > ONE_TYPE_SHARE * self.n_cells

    @classmethod
    def of(
        cls,
        name: str,
        pairings: list[_store.Pairing],
        groupby: Any,
        layout: np.ndarray,
        n_drawn: int,
        key: str,
    ) -> Self:
        """Sum up the pairings of one second object. `layout` is the first object's, see `layout_of`."""
        first = pairings[0].first
        adata = pairings[0].second.side.adata
        side = Side(adata, np.arange(adata.n_obs), pairings[0].second.side.argument)
        cells = _labels_and_confidences(pairings, groupby, key)
        cells["status"], cells["population"] = _verdicts(side, key)
        cells["batch"] = name
        for end in _store.sides_of(pairings):
            if end.side.adata is adata and end.side.batch is not None:
                cells.loc[end.side.rows, "batch"] = end.side.batch
        is_one_data_set = is_one_object(pairings)
        cells[["x", "y"]] = layout if is_one_data_set else _place_on_map(pairings, layout)

        if is_one_data_set:
            backdrop, n_reference = np.zeros((0, 2)), 0
        else:
            stride = len(first.side.rows) // CELLS_DRAWN + 1
            backdrop = layout[first.side.rows[::stride]]
            n_reference = int(first.record.get("n_reference_cells", first.side.adata.n_obs))
        return cls(
            name=name,
            statuses=cells["status"].value_counts().reindex(list(STATUSES), fill_value=0),
            grades=_count_grades(cells),
            n_batches=cells["batch"].nunique(),
            cells=_sample_cells(cells.dropna(subset="x"), n_drawn).drop(columns="confidence"),
            backdrop=backdrop,
            n_reference=n_reference,
            params=dict(pairings[0].params),
            warnings=[message for pairing in pairings for message in pairing.warnings],
        )


def layout_of(pairings: list[_store.Pairing]) -> np.ndarray:
    """Return a UMAP of the first object: a reference's stored one if any, or that of merged batches."""
    first = pairings[0].first
    adata: AnnData = first.side.adata
    if is_one_object(pairings):
        argument = first.side.argument
        return umap_of(joint_embeddings(pairings, {argument: adata})[argument])
    if "X_umap" in adata.obsm:
        return np.asarray(adata.obsm["X_umap"], float)[:, :2]
    frame = _store.fixed_frame([first]) if first.kind == "mapped" else None
    layout = np.full((adata.n_obs, 2), np.nan)
    layout[first.side.rows] = umap_of(first.points if frame is None else frame[first.side.rows])
    return layout


def _count_grades(cells: pd.DataFrame) -> pd.DataFrame:
    """Count the cells that were given each label with each grade of confidence, as labels x `GRADES`."""
    transferred = cells[cells["confidence"].notna() & cells["label"].notna()]
    edges = [-1, *sorted(GRADES.values())[1:], 2]  # the outer two lie beyond any confidence
    grades = pd.cut(transferred["confidence"], edges, labels=list(GRADES)[::-1])
    counts = pd.crosstab(transferred["label"].astype(object), grades.astype(object))
    return counts.reindex(columns=list(GRADES), fill_value=0)


def _labels_and_confidences(pairings: list[_store.Pairing], groupby: Any, key: str) -> pd.DataFrame:
    """Return each cell's `label`, and the `confidence` of one that it was given."""
    adata = pairings[0].second.side.adata
    cells = pd.DataFrame({"label": None, "confidence": np.nan}, range(adata.n_obs))
    if groupby is None:
        return cells
    roster = Roster.of(pairings, groupby, 1, key, [], False, current())
    members = roster.cells if is_one_object(pairings) else roster.cells[~roster.is_reference]
    members = members[members["group"] >= 0].set_index("row")
    cells.loc[members.index, "label"] = roster.groups.names[members["group"]]
    cells.loc[members.index, "confidence"] = members["confidence"]
    if is_one_object(pairings):
        has_original_label = roster.groups.codes >= 0
        has_original_label[roster.cells["row"][~roster.is_reference]] &= roster.queries_keep_labels
        cells.loc[has_original_label, "confidence"] = np.nan
    return cells


def _verdicts(side: Side, key: str) -> tuple[pd.Series, pd.Series]:
    """Return the cells' status and population. A result of an earlier release says only which are matched."""
    if f"{key}_status" in side.adata.obs.columns:
        status = side.column(f"{key}_status", "key").astype(str)
        return status, side.column(f"{key}_population", "key").astype(str)
    is_matched = side.column(f"{key}_matched", "key")
    return is_matched.map({True: "matched", False: "new"}), pd.Series("none", is_matched.index)


def _place_on_map(pairings: list[_store.Pairing], layout: np.ndarray) -> np.ndarray:
    """Put each cell at one of its matches or nearest cells, since their mean may lie in empty space."""
    rng = np.random.default_rng(0)
    positions = np.full((pairings[0].second.side.adata.n_obs, 2), np.nan)
    for pairing in pairings:
        weights = sparse.csr_matrix(row_normalised(pairing.plan.T) + guesses(pairing))
        # The largest key of a row is a weighted random sample (Efraimidis and Spirakis 2006).
        weights.data = rng.random(weights.nnz) ** (1 / np.maximum(weights.data, 1e-3)) + 1e-300
        has_position = weights.getnnz(axis=1) > 0
        matches = np.ravel(weights.argmax(axis=1))[has_position]
        positions[pairing.second.side.rows[has_position]] = layout[pairing.first.side.rows[matches]]
    width = np.nanmax(layout) - np.nanmin(layout)
    return positions + JITTER * width * rng.normal(size=positions.shape)


def _sample_cells(cells: pd.DataFrame, n_drawn: int) -> pd.DataFrame:
    """Sample `n_drawn` cells at random, and more where a population would have hardly any."""
    shuffled = cells.sample(frac=1, random_state=0)
    is_needed = shuffled.groupby("population").cumcount() < MIN_DRAWN
    return shuffled[is_needed.to_numpy() | (np.arange(len(cells)) < n_drawn)]
