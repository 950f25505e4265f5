"""Read an alignment back, for the cells as they now are."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw._input import checks
from sgw._input.objects import computed
from sgw._input.paired import PairedFeatures
from sgw._input.sides import Side
from sgw._method.matching.metric import LearnedMetric
from sgw._method.matching.problem import LandmarkProblem, Search
from sgw._runtime.caching import cached_property
from sgw._runtime.csr import by_rows, placed
from sgw._store.layout import PREPARED_ID, SLOTS, Block, Kind, Record, symmetric


class VoteWeights(NamedTuple):
    """How much two further opinions count in a cell's label, beside the vote of its matches."""

    class_model: float
    neighbors: float


@dataclass(frozen=True)
class End:
    """One side of a stored alignment, as its cells now lie in an object."""

    side: Side  # the rows that hold its remaining cells
    cells: np.ndarray  # their positions within the side when it was aligned
    record: Record
    slot: str  # "first" or "second": its key in the record's entries for each side
    # Rows of a reference that were left out of the alignment and are represented by kept cells.
    bystanders: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def ids(self, key: str) -> np.ndarray:
        """Return the ids of all cells in its object."""
        is_reference = self.was_stored_first and self.kind == "mapped" and self.side.batch is None
        return read_ids(self.side.adata, PREPARED_ID if is_reference else f"{key}_id", self.side.argument)

    @property
    def name(self) -> str:
        """The batch, or the argument that the object was passed as."""
        return self.side.name

    @property
    def was_stored_first(self) -> bool:
        """Whether it was the first side when it was aligned."""
        return self.slot == SLOTS[0]

    @property
    def params(self) -> Record:
        """The parameters of its alignment, as resolved."""
        return computed(self.record["params"])

    @property
    def obs_names(self) -> pd.Index:
        """The present names of its cells."""
        return pd.Index(self.side.adata.obs_names)[self.side.rows]

    @property
    def n_aligned(self) -> int:
        """The number of cells it had when it was aligned."""
        return len(self.record["certainty"][self.slot])

    @property
    def is_whole(self) -> bool:
        """Whether it has all its cells, in their original order."""
        return np.array_equal(self.cells, np.arange(self.n_aligned))

    @property
    def certainty(self) -> np.ndarray:
        """From 0 to 1, how sure the alignment is of each cell's region."""
        return np.asarray(self.record["certainty"][self.slot])[self.cells]

    @property
    def points(self) -> np.ndarray:
        """The cells in the space in which they were aligned."""
        return self._of_cells(self.record["points"][self.slot])

    def _of_cells(self, stored: Any) -> np.ndarray:
        """Return the remaining rows, read-only, so that all of them need no copy."""
        values = np.asarray(stored).view() if self.is_whole else np.asarray(stored)[self.cells]
        values.flags.writeable = False
        return values

    def points_in(self, metric: LearnedMetric) -> np.ndarray:
        """Return the cells in the learned space: (stretch * points + shift) @ whitening.

        Only the second side is stretched and shifted.
        """
        stretch, shift = (1, 0 * metric.shift) if self.was_stored_first else (metric.stretch, metric.shift)
        points = self.points @ (stretch * metric.whitening).astype(np.float32)
        points += (shift @ metric.whitening).astype(np.float32)
        return points

    @property
    def neighbors(self) -> np.ndarray:
        """Each cell's nearest, as positions within the side when it was aligned. Stored with a metric."""
        return self._of_cells(self.record["neighbors"][self.slot])

    def whole(self) -> Self:
        """Return the end with all the cells that it had, in their original order; `side` is left as it is."""
        return replace(self, cells=np.arange(self.n_aligned))

    @property
    def kind(self) -> Kind:
        """What the first side of its alignment is."""
        return cast(Kind, self.record["kind"])

    @property
    def is_pool(self) -> bool:
        """Whether it is no side of the user's, but some cells of all other batches."""
        return self.was_stored_first and self.kind == "pooled"

    @property
    def embedding(self) -> np.ndarray | None:
        """The cells in the joint embedding, if `align` made one. A reference holds its own frame."""
        if self.kind == "mapped":
            return None if self.was_stored_first else self._of_cells(self.record["embedding"])
        return self._of_cells(self.record["joint"][self.slot]) if "joint" in self.record else None

    @property
    def novelty(self) -> np.ndarray:
        """From 0 to 1, how likely each cell's population is to have no counterpart."""
        return np.asarray(self.record["novelty"][self.slot])[self.cells]

    def argument(self, name: str) -> str | None:
        """Return the key, such as a `layer`, that `align` was given for this side."""
        keys = self.params.get(name, "")
        key = keys if np.ndim(keys) == 0 else keys[min(SLOTS.index(self.slot), len(keys) - 1)]
        return str(key) or None

    @property
    def populations(self) -> np.ndarray | None:
        """Each cell's new or uncertain population, or -1. None if `align` formed none of this side."""
        if "populations" not in self.record or self.is_pool:
            return None
        return np.asarray(self.record["populations"][self.slot])[self.cells]

    @property
    def had_counterpart(self) -> np.ndarray:
        """Whether each cell had a match when it was aligned."""
        plan = sparse.csr_matrix(computed(self.record["coupling"]))
        partner_axis = 1 if self.was_stored_first else 0
        return (plan.getnnz(axis=partner_axis) > 0)[self.cells]

    @property
    def points_in_common(self) -> np.ndarray | None:
        """The cells in the first side's space, if the sides had one in common."""
        corrected = np.asarray(self.record["corrected_points"])
        if not len(corrected):
            return None
        return self.points if self.was_stored_first else corrected[self.cells]

    @property
    def is_section(self) -> bool:
        """Whether it was aligned by its coordinates."""
        return "registered" in self.record

    def registered(self, warp: bool) -> np.ndarray:
        """Return a section's coordinates in the first side's coordinates."""
        name = SLOTS[0] if self.was_stored_first else "warped" if warp else "rigid"
        return np.asarray(self.record["registered"][name])[self.cells]

    @property
    def step(self) -> int:
        """A section's position in its series, counted from the first side's."""
        return 0 if self.was_stored_first else int(computed(self.record["registered"]["step"]))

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

    @classmethod
    def unsaved(cls, record: Record, sides: tuple[Side, Side]) -> Self:
        """Return the pairing of a record that was just made."""
        first, second = sides
        return cls(
            End(first, np.arange(len(first.rows)), record, SLOTS[0]),
            End(second, np.arange(len(second.rows)), record, SLOTS[1]),
        )

    def onto_itself(self, neighbors: np.ndarray, weights: np.ndarray) -> Self:
        """Return the pairing in which each cell of the first side is matched with its neighbours."""
        end = self.first
        n_cells, n_neighbors = neighbors.shape
        plan = by_rows(neighbors, np.broadcast_to(weights, (n_cells, n_neighbors)), n_cells)
        record = dict(end.record) | {"coupling": plan.T, "kind": "pair"}
        record["points"] = dict.fromkeys(SLOTS, end.points)
        record["certainty"] = dict.fromkeys(SLOTS, np.ones(n_cells))
        record["neighbors"] = dict.fromkeys(SLOTS, neighbors)
        if (metric := self.metric) is not None:
            record["frame"] = {"shift": 0 * metric.shift, "stretch": 1.0, "scatter": metric.scatter}
        return self.unsaved(record, (end.side, end.side))

    def as_aligned(self) -> Self:
        """Return the pairing with its sides in the order in which they were aligned."""
        return self if self.first.was_stored_first else self.turned()

    def turned(self) -> Self:
        """Return the pairing with its sides swapped."""
        return replace(self, first=self.second, second=self.first)

    def _oriented(self, matrix: Any) -> Any:
        """Transpose a stored matrix if need be, so that its rows are those of `first`."""
        return matrix if self.first.was_stored_first else matrix.T

    @cached_property
    def plan(self) -> sparse.spmatrix:
        """The coupling of the remaining cells, in their present order. It may share the stored arrays."""
        plan = self._oriented(sparse.csr_matrix(computed(self.first.record["coupling"])))
        plan = plan if self.first.is_whole else plan[self.first.cells]
        return plan if self.second.is_whole else plan[:, self.second.cells]

    @cached_property
    def coupling(self) -> sparse.csr_matrix:
        """A fresh copy of the plan, with sorted rows."""
        coupling = self.plan.tocsr(copy=True)
        coupling.sort_indices()
        return coupling

    @property
    def is_matched(self) -> np.ndarray:
        """Whether each cell of the second side has a match among the remaining cells."""
        return self.plan.getnnz(axis=0) > 0

    def best_matches(self, cells: np.ndarray) -> np.ndarray:
        """Return the strongest match of each of some matched cells of the second side."""
        return np.ravel(self.plan.tocsc()[:, cells].argmax(axis=0)) if len(cells) else cells

    @property
    def landmark_coupling(self) -> np.ndarray:
        """The sGW coupling of the landmarks."""
        return self._oriented(np.asarray(self.first.record["landmark_coupling"]))

    @property
    def remaining_landmark_coupling(self) -> np.ndarray:
        """The same, with zeros for the landmarks whose cells have been removed since."""
        return self.landmark_coupling * np.outer(self.first.landmarks >= 0, self.second.landmarks >= 0)

    @property
    def problem(self) -> LandmarkProblem:
        """The sGW problem that the landmark coupling solves."""
        record = self.first.record
        search: Search = "gvc" if self.params["search"] == "gvc" else "mass"
        return LandmarkProblem(
            D1=np.asarray(record["landmark_distances"][self.first.slot]),
            D2=np.asarray(record["landmark_distances"][self.second.slot]),
            start=self._oriented(np.asarray(record["landmark_proposal"])),
            cost=self._oriented(np.asarray(record["landmark_cost"])),
            search=search,
            unit=float(computed(record["landmark_unit"])),
        )

    @property
    def metric(self) -> LearnedMetric | None:
        """The space that was learned from the matches, if there is one."""
        stored = self.first.record.get("frame")
        if stored is None:
            return None
        return LearnedMetric(
            np.asarray(stored["shift"]), float(stored["stretch"]), np.asarray(stored["scatter"])
        )

    @property
    def features(self) -> PairedFeatures | None:
        """The features as they were paired, if `align` paired any that can be compared."""
        record = self.first.record
        slots = self.first.slot, self.second.slot
        if "features" not in record:
            return None
        stored = computed(record["features"])
        sources = [str(stored["sources"][slot]) for slot in slots]
        columns = [np.asarray(stored["columns"][slot]) for slot in slots]
        names = [np.asarray(stored["names"][slot]) for slot in slots]
        is_padding = [
            np.isin(np.arange(len(names[0])), np.asarray(record["padding"][slot])) for slot in slots
        ]
        return PairedFeatures(sources, columns, names, is_padding)

    @property
    def vote(self) -> str:
        """The vote that gives labels: "plain", "fair", or a fair one that is "split" for doublets."""
        return str(self.first.record["vote"])

    @property
    def vote_weights(self) -> VoteWeights:
        """The weights of the further opinions on a label."""
        return VoteWeights(*np.asarray(self.first.record["vote_weights"]))

    @property
    def confidence_slope(self) -> float:
        """The factor on the log odds that calibrates a label's confidence."""
        return float(computed(self.first.record["confidence_slope"]))

    @property
    def params(self) -> Record:
        """The parameters as resolved."""
        return self.first.params

    @property
    def ambiguous(self) -> bool:
        """Whether a clearly different alignment fitted about as well, or none fitted."""
        return bool(self.first.record["ambiguous"])

    @property
    def converged(self) -> bool:
        """Whether both solvers met their stopping tests."""
        return bool(self.first.record["converged"])

    @property
    def warnings(self) -> list[str]:
        """What `align` warned of. Among batches, the first pairing has them all."""
        return list(map(str, np.asarray(self.first.record.get("warnings", ()))))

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
        [Block(pairing.coupling, pairing.first.side.rows, pairing.second.side.rows) for pairing in pairings],
        (n_obs, n_obs),
    )


def coupling_between(pairings: list[Pairing]) -> sparse.csr_matrix:
    """Return the coupling between the rows of the first sides' objects and those of the second sides'."""
    blocks: dict[str, dict[str, sparse.csr_matrix]] = {}  # by the first and the second object
    for pairing in pairings:
        first, second = pairing.first.side, pairing.second.side
        block = placed(pairing.coupling, first.rows, second.rows, (first.adata.n_obs, second.adata.n_obs))
        row = blocks.setdefault(first.argument, {})
        row[second.argument] = row[second.argument] + block if second.argument in row else block
    grid = [list(row.values()) for row in blocks.values()]
    return grid[0][0] if len(pairings) == 1 else sparse.bmat(grid, "csr")


def sections_of(pairings: list[Pairing], key: str) -> list[End]:
    """Return each section once, in the order in which they were aligned."""
    if not pairings[0].first.is_section:
        raise ValueError(
            f"The alignment {key!r} is not of tissue sections. Run `sgw.tl.align` with `spatial_key`."
        )
    return [pairings[0].as_aligned().first, *(pairing.as_aligned().second for pairing in pairings)]


def sides_of(pairings: list[Pairing]) -> list[End]:
    """Return each of the user's sides once, the first or the reference leading."""
    ends = [pairings[0].first, *(pairing.second for pairing in pairings)]
    return [end for end in ends if not end.is_pool]


def objects_of(ends: Iterable[End]) -> dict[str, AnnData]:
    """Return the objects that hold some ends, by argument."""
    return {end.side.argument: end.side.adata for end in ends}


def read_ids(adata: AnnData, column: str, name: str) -> np.ndarray:
    """Return a column of ids, with -1 where one is missing."""
    ids = checks.column(adata, column, "key", name)
    return ids.to_numpy() if ids.dtype == np.int64 else ids.astype(float).fillna(-1).to_numpy(np.int64)
