"""Read an alignment back, for the cells as they now are."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw._input import checks
from sgw._input.objects import computed
from sgw._input.sides import Side
from sgw._store.layout import FORMAT_VERSION, SLOTS, Record, pair_records, symmetric
from sgw.matching.frame import Frame
from sgw.matching.problem import LandmarkProblem


@dataclass(frozen=True)
class End:
    """One side of a stored alignment, as its cells now lie in an object."""

    side: Side  # the rows that hold its remaining cells
    cells: np.ndarray  # their positions within the side when it was aligned
    record: Record
    slot: str

    @property
    def name(self) -> str:
        """The batch, or the argument that the object was passed as."""
        return self.side.argument if self.side.batch is None else self.side.batch

    @property
    def obs_names(self) -> pd.Index:
        """The present names of its cells."""
        return pd.Index(self.side.adata.obs_names)[self.side.rows]

    @property
    def n_aligned(self) -> int:
        """The number of cells it had when it was aligned."""
        return len(self.record["certainty"][self.slot])

    @property
    def certainty(self) -> np.ndarray:
        """From 0 to 1, how sure the alignment is of each cell's region."""
        return np.asarray(self.record["certainty"][self.slot])[self.cells]

    @property
    def points(self) -> np.ndarray:
        """The cells in the space in which they were aligned."""
        return np.asarray(self.record["points"][self.slot])[self.cells]

    def points_in(self, frame: Frame) -> np.ndarray:
        """Return the cells in the learned space."""
        points = self.points if self.slot == SLOTS[0] else frame.moved(self.points)
        return points @ frame.whitening.astype(np.float32)

    @property
    def neighbors(self) -> np.ndarray:
        """Each cell's nearest, as positions within the side when it was aligned. Stored with a frame."""
        return np.asarray(self.record["neighbors"][self.slot])[self.cells]

    def whole(self) -> Self:
        """Return the end with all the cells that it had, in their first order; `side` is left as it is."""
        return replace(self, cells=np.arange(self.n_aligned))

    @property
    def points_in_common(self) -> np.ndarray | None:
        """The cells in the first side's space, if the sides had one in common."""
        corrected = np.asarray(self.record["corrected_points"])
        if not len(corrected):
            return None
        return self.points if self.slot == SLOTS[0] else corrected[self.cells]

    @property
    def landmarks(self) -> np.ndarray:
        """Each landmark's position among `side.rows`, or -1 if its cell has been removed."""
        positions = np.full(self.n_aligned, -1)
        positions[self.cells] = np.arange(len(self.cells))
        return positions[np.asarray(self.record["landmarks"][self.slot])]

    @property
    def landmark_weights(self) -> np.ndarray:
        """The share of the cells that each landmark stood for."""
        return np.asarray(self.record["landmark_weights"][self.slot])


@dataclass(frozen=True)
class Pairing:
    """The stored alignment of two sides, turned so that `first` is the one that the caller gave first."""

    first: End
    second: End

    def as_aligned(self) -> Self:
        """Return the pairing with its sides in the order in which they were aligned."""
        return self if self.first.slot == SLOTS[0] else self.turned()

    def turned(self) -> Self:
        """Return the pairing with its sides swapped."""
        return replace(self, first=self.second, second=self.first)

    def _oriented(self, matrix: Any) -> Any:
        return matrix if self.first.slot == SLOTS[0] else matrix.T

    @cached_property
    def coupling(self) -> sparse.csr_matrix:
        """A fresh copy of the coupling of the remaining cells, in their present order."""
        stored = sparse.csr_matrix(computed(self.first.record["coupling"]))
        coupling = self._oriented(stored).tocsr()[self.first.cells][:, self.second.cells]
        coupling.sort_indices()
        return coupling

    @property
    def landmark_coupling(self) -> np.ndarray:
        """The sGW coupling of the landmarks."""
        return self._oriented(np.asarray(self.first.record["landmark_coupling"]))

    @property
    def problem(self) -> LandmarkProblem:
        """The sGW problem that the landmark coupling solves."""
        record = self.first.record
        D1, D2 = (np.asarray(record["landmark_distances"][end.slot]) for end in (self.first, self.second))
        start, cost = (
            self._oriented(np.asarray(record[name])) for name in ("landmark_proposal", "landmark_cost")
        )
        return LandmarkProblem(D1, D2, start, cost, "gvc" if self.params.get("search") == "gvc" else "mass")

    @property
    def frame(self) -> Frame | None:
        """The space that was learned from the matches, if there is one."""
        stored = self.first.record.get("frame")
        if stored is None:
            return None
        return Frame(np.asarray(stored["shift"]), float(stored["stretch"]), np.asarray(stored["scatter"]))

    @property
    def votes_plainly(self) -> bool:
        """Whether the release that stored it gave labels by a plain vote, and so they must still be."""
        return "novelty" not in self.first.record

    @property
    def params(self) -> Record:
        """The parameters as resolved."""
        return computed(self.first.record["params"])

    @property
    def ambiguous(self) -> bool:
        """Whether a clearly different alignment fitted about as well, or none fitted."""
        return bool(self.first.record["ambiguous"])

    @property
    def converged(self) -> bool:
        """Whether both solvers met their stopping tests."""
        return bool(self.first.record["converged"])

    @property
    def history(self) -> np.ndarray:
        """The sGW objective after each step."""
        return np.asarray(self.first.record["history"])

    @property
    def solutions(self) -> dict[str, np.ndarray]:
        """The `loss_ratio` and `difference` of each solution found."""
        return {
            name: np.asarray(self.first.record["solutions"][name]) for name in ("loss_ratio", "difference")
        }


def square_coupling(pairings: list[Pairing]) -> sparse.csr_matrix:
    """Return the symmetric coupling among the batches of one object."""
    n_obs = pairings[0].first.side.adata.n_obs
    return symmetric(
        [(pairing.coupling, pairing.first.side.rows, pairing.second.side.rows) for pairing in pairings],
        (n_obs, n_obs),
    )


def is_aligned(adata: AnnData, key: str) -> bool:
    """Tell whether the object holds an alignment under the key."""
    return isinstance(adata.uns.get(key), Mapping) and "version" in adata.uns[key]


def load(
    adata1: AnnData, adata2: AnnData | None, key: str, names: tuple[str, str] = ("adata1", "adata2")
) -> list[Pairing]:
    """Return the pairing of two partners or, for one object, those of its reference with each other batch."""
    records, ids1 = _read(adata1, key, names[0])
    if adata2 is None:
        pairings = [
            Pairing(*(_end(adata1, ids1, record, slot, names[0], True) for slot in SLOTS))
            for record in records
        ]
        n_found = len(pairings[0].first.cells) + sum(len(pairing.second.cells) for pairing in pairings)
        if n_found < adata1.n_obs:
            raise ValueError(
                f"`{names[0]}` holds cells that were not in its alignment. Run `sgw.tl.align` again."
            )
        pairings = [pairing for pairing in pairings if len(pairing.first.cells) and len(pairing.second.cells)]
        if not pairings:
            raise ValueError(
                f"`{names[0]}` holds one side of the alignment {key!r}, not the reference and another. "
                f"Pass its partner as `{names[1]}`."
            )
        return pairings
    ids2 = _read(adata2, key, names[1])[1]
    for record in records:
        for slots in (SLOTS, SLOTS[::-1]):
            first = _end(adata1, ids1, record, slots[0], names[0], False)
            second = _end(adata2, ids2, record, slots[1], names[1], False)
            if len(first.cells) == adata1.n_obs and len(second.cells) == adata2.n_obs:
                return [Pairing(first, second)]
    raise ValueError(
        f"`{names[0]}` and `{names[1]}` are not the two partners of one alignment under the key {key!r}: one "
        "was aligned with another object, has been aligned anew, or has gained cells. Run `sgw.tl.align` on "
        "the two; `key_added` keeps several alignments side by side."
    )


def _read(adata: AnnData, key: str, name: str) -> tuple[list[Record], np.ndarray]:
    if not is_aligned(checks.annotated_data(adata, name), key):
        others = [other for other in adata.uns if is_aligned(adata, other)]
        cure = f"Pass one of {others} as `key`, or run" if others else "Run"
        raise checks.MissingKeyError(
            f"`{name}` has no alignment under the key {key!r}. {cure} `sgw.tl.align` first."
        )
    version = int(adata.uns[key]["version"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"`{name}.uns[{key!r}]` has format version {version}, which is newer than the {FORMAT_VERSION} "
            "that this sgw reads. Upgrade sgw."
        )
    if f"{key}_id" not in adata.obs.columns:
        raise ValueError(
            f"`{name}.obs['{key}_id']` is gone, so its cells cannot be recognised. Restore the column, or "
            "run `sgw.tl.align` again."
        )
    if not _is_whole(adata.uns[key]):
        raise ValueError(
            f"`{name}.uns[{key!r}]` has lost entries, as when objects of different alignments are "
            "concatenated. Run `sgw.tl.align` again."
        )
    ids = checks.column(adata, f"{key}_id", "key", name).astype(float).fillna(-1).to_numpy(np.int64)
    if pd.Index(ids[ids >= 0]).has_duplicates:
        raise ValueError(
            f"`{name}` repeats cells of its alignment. Drop the copies, or run `sgw.tl.align` again."
        )
    return pair_records(adata.uns[key]), ids


def _is_whole(stored: Record) -> bool:
    records = pair_records(stored)
    return bool(records) and all(
        "coupling" in record
        and all(set(SLOTS) <= set(record.get(name, ())) for name in ("first_id", "certainty", "points"))
        for record in records
    )


def _end(adata: AnnData, ids: np.ndarray, record: Record, slot: str, argument: str, is_batch: bool) -> End:
    cells = ids - int(record["first_id"][slot])
    rows = np.flatnonzero((cells >= 0) & (cells < len(record["certainty"][slot])))
    return End(
        Side(adata, rows, argument, str(record["names"][slot]) if is_batch else None),
        cells[rows],
        record,
        slot,
    )
