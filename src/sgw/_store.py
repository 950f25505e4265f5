"""Where and how results sit in an AnnData. No other module knows; docs/storage.md describes it."""

import hashlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData, ImplicitModificationWarning
from scipy import sparse

from sgw._input import checks
from sgw._input.sides import Side
from sgw.geometry.space import Space
from sgw.matching.constrained import LandmarkProblem
from sgw.matching.pipeline import Match

FORMAT_VERSION = 1
SLOTS = ("first", "second")
ID_BITS = 29  # a cell's id is 24 bits that name the alignment, then these; float64 holds that exactly

Record = Mapping[str, Any]


@dataclass(frozen=True)
class Aligned:
    """A side as it was aligned: `usable` lists the cells that `space` holds."""

    side: Side
    usable: np.ndarray
    space: Space

    @property
    def rows(self) -> np.ndarray:
        """The rows of those cells in the object."""
        return self.side.rows[self.usable]


def check_key_is_free(adata: AnnData, key: str, name: str) -> None:
    """Refuse to overwrite an entry of `.uns` that is not an alignment."""
    entry = adata.uns.get(key)
    if entry and not (isinstance(entry, Mapping) and {"version", "ambiguous"} <= entry.keys()):
        raise ValueError(
            f"`{name}.uns[{key!r}]` holds something else. Pass another `key_added`, or delete it."
        )


def build_record(sides: list[Aligned], matches: list[Match], params: Mapping[str, Any]) -> dict[str, Any]:
    """Describe the alignment of each further side with the first, in types that every file format keeps."""
    params = {name: value for name, value in params.items() if value is not None}
    digest = hashlib.sha256(repr(sorted(params.items())).encode())
    for aligned in sides:
        digest.update(pd.util.hash_pandas_object(pd.Index(aligned.side.adata.obs_names)).to_numpy().tobytes())
        digest.update(aligned.space.points.data)
    for match in matches:
        digest.update(match.cells.coupling.data.data)
    sizes = [len(aligned.side.rows) for aligned in sides]
    first_ids = (int.from_bytes(digest.digest()[:3]) << ID_BITS) + np.cumsum([0, *sizes[:-1]])
    records = [
        _pair_record((sides[0], sides[index]), first_ids[[0, index]], match, params)
        for index, match in enumerate(matches, start=1)
    ]
    if len(records) == 1:
        return records[0]
    return {
        "version": FORMAT_VERSION,
        "params": params,
        "ambiguous": any(record["ambiguous"] for record in records),
        "converged": all(record["converged"] for record in records),
        "pairs": {str(index): record for index, record in enumerate(records)},
    }


def _pair_record(
    sides: tuple[Aligned, Aligned], first_ids: np.ndarray, match: Match, params: Mapping[str, Any]
) -> dict[str, Any]:
    def each(values: Any) -> dict[str, Any]:
        return dict(zip(SLOTS, values, strict=True))

    sizes = len(sides[0].side.rows), len(sides[1].side.rows)
    coupling = _placed(match.cells.coupling, sides[0].usable, sides[1].usable, sizes)
    # Cells without a position count too, so that none carries more than 1/n.
    coupling.data *= min(len(own.usable) / size for own, size in zip(sides, sizes, strict=True))
    resolved = {
        "rho": match.rho,
        "scale": match.scale,
        "cutoff": match.cells.cutoff,
        "epsilon": match.landmarks.epsilon,
        "gamma": match.landmarks.gamma,
        "n_landmarks": np.array([len(own.space.landmarks) for own in sides]),
        "n_neighbors": np.array([own.space.n_neighbors for own in sides]),
    }
    solutions = match.solutions
    return {
        "version": FORMAT_VERSION,
        "params": {**params, **resolved},
        "ambiguous": solutions is not None and solutions.is_ambiguous(params["solution"]),
        "converged": bool(match.landmarks.converged and match.cells.converged),
        "mass": float(coupling.sum()),
        "overlap": np.array([(coupling.getnnz(axis=axis) > 0).mean() for axis in (1, 0)]),
        "coupling": coupling,
        "names": each(own.side.batch if own.side.batch is not None else own.side.argument for own in sides),
        "first_id": each(map(int, first_ids)),
        "points": each(_padded(own.space.points, own) for own in sides),
        "corrected_points": _padded(match.corrected_points, sides[1]),
        "certainty": each(_padded(values, own) for values, own in zip(match.certainties, sides, strict=True)),
        "landmarks": each(own.usable[own.space.landmarks] for own in sides),
        "landmark_weights": each(own.space.sketch.weights for own in sides),
        "landmark_distances": each((match.problem.D1, match.problem.D2)),
        "landmark_coupling": np.array(match.landmarks.coupling),
        "landmark_proposal": match.problem.start,
        "landmark_cost": match.problem.cost,
        "history": np.array(match.landmarks.history),
        "solutions": {
            "loss_ratio": np.ones(1) if solutions is None else solutions.loss_ratios,
            "difference": np.zeros(1) if solutions is None else solutions.differences(params["solution"]),
        },
    }


def _padded(values: np.ndarray, aligned: Aligned) -> np.ndarray:
    """Add rows of zeros for the cells without a position."""
    if len(values) == len(aligned.side.rows) or not len(values):
        return values
    padded = np.zeros((len(aligned.side.rows), *values.shape[1:]), values.dtype)
    padded[aligned.usable] = values
    return padded


def _placed(
    matrix: sparse.csr_matrix, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Move a matrix to sorted rows and columns of a larger one."""
    if matrix.shape == shape:
        return matrix
    lengths = np.zeros(shape[0] + 1, np.int64)
    lengths[rows + 1] = np.diff(matrix.indptr)
    return sparse.csr_matrix((matrix.data, columns[matrix.indices], np.cumsum(lengths)), shape)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence what anndata says on every copy: the user has heard it, and it does no harm here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImplicitModificationWarning)
        warnings.filterwarnings("ignore", "(Observation|Variable) names are not unique")
        yield


@contextmanager
def editing(adata: AnnData) -> Iterator[None]:
    """Let a view become an object of its own, as scanpy does."""
    with quietly():
        if adata.is_view:
            adata.obs = adata.obs.copy()
        yield


def write(sides: list[Aligned], targets: list[AnnData], record: dict[str, Any], key: str) -> None:
    """Write an alignment into two objects, or one. All is computed before the first is touched."""
    records = _pair_records(record)
    first_ids = [records[0]["first_id"]["first"], *(own["first_id"]["second"] for own in records)]
    couplings = [own["coupling"] for own in records]
    masses = [
        np.mean([own.sum(axis=1).A1 for own in couplings], axis=0),
        *(own.sum(axis=0).A1 for own in couplings),
    ]
    edits = []
    for index, target in enumerate(targets):
        shape = target.n_obs, target.n_obs
        members = range(len(sides)) if len(targets) == 1 else [index]
        ids, mass = np.zeros(target.n_obs, np.int64), np.zeros(target.n_obs)
        graphs = []
        for member in members:
            own = sides[member]
            ids[own.side.rows], mass[own.side.rows] = (
                first_ids[member] + np.arange(len(own.side.rows)),
                masses[member],
            )
            graphs.append(_placed(own.space.cell_graph(), own.rows, own.rows, shape))
        obsp = {f"{key}_distances": sum(graphs[1:], graphs[0])}
        if len(targets) == 1:
            blocks = zip(couplings, (own.side.rows for own in sides[1:]), strict=True)
            obsp[f"{key}_coupling"] = _symmetric(
                [(own, sides[0].side.rows, rows) for own, rows in blocks], shape
            )
        edits.append(({f"{key}_matched": mass > 0, f"{key}_mass": mass, f"{key}_id": ids}, obsp))
    for target, (obs, obsp) in zip(targets, edits, strict=True):
        with editing(target):
            target.obsp.pop(f"{key}_coupling", None)
            target.obsp.update(obsp)
            for name, values in obs.items():
                target.obs[name] = values
            target.uns[key] = _with_own_dicts(record)


def write_merged(merged: AnnData, link: "Link", names: list[str], key: str) -> None:
    """Give the concatenation of two partners their alignment, under their new names."""
    merged.uns[key] = _with_own_dicts(link.first.record)
    merged.uns[key]["names"] = {link.first.slot: names[0], link.second.slot: names[1]}
    merged.obsp[f"{key}_coupling"] = square_coupling(load(merged, None, key))


def _with_own_dicts(record: Record) -> dict[str, Any]:
    """Copy the nesting. The partners share the arrays, which can be large."""
    return {
        name: _with_own_dicts(value) if isinstance(value, Mapping) else value
        for name, value in record.items()
    }


def _symmetric(
    blocks: list[tuple[sparse.csr_matrix, np.ndarray, np.ndarray]], shape: tuple[int, int]
) -> sparse.csr_matrix:
    upper = sum((_placed(*block, shape) for block in blocks), sparse.csr_matrix(shape))
    return (upper + upper.T).tocsr()


def _pair_records(record: Record) -> list[Record]:
    return (
        [record["pairs"][index] for index in sorted(record["pairs"], key=int)]
        if "pairs" in record
        else [record]
    )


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
class Link:
    """The stored alignment of two sides, turned so that `first` is the one that the caller gave first."""

    first: End
    second: End

    def as_aligned(self) -> Self:
        """Return the link with its sides in the order in which they were aligned."""
        return self if self.first.slot == SLOTS[0] else replace(self, first=self.second, second=self.first)

    def _turned(self, matrix: Any) -> Any:
        return matrix if self.first.slot == SLOTS[0] else matrix.T

    @cached_property
    def coupling(self) -> sparse.csr_matrix:
        """A fresh copy of the coupling of the remaining cells, in their present order."""
        stored = self.first.record["coupling"]
        stored = sparse.csr_matrix(stored.compute() if hasattr(stored, "dask") else stored)
        coupling = self._turned(stored).tocsr()[self.first.cells][:, self.second.cells]
        coupling.sort_indices()
        return coupling

    @property
    def landmark_coupling(self) -> np.ndarray:
        """The sGW coupling of the landmarks."""
        return self._turned(np.asarray(self.first.record["landmark_coupling"]))

    @property
    def problem(self) -> LandmarkProblem:
        """The sGW problem that the landmark coupling solves."""
        record = self.first.record
        D1, D2 = (np.asarray(record["landmark_distances"][end.slot]) for end in (self.first, self.second))
        start, cost = (
            self._turned(np.asarray(record[name])) for name in ("landmark_proposal", "landmark_cost")
        )
        return LandmarkProblem(D1, D2, start, cost)

    @property
    def params(self) -> Record:
        """The parameters as resolved."""
        return self.first.record["params"]

    @property
    def ambiguous(self) -> bool:
        """Whether a clearly different alignment fitted about as well."""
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


def square_coupling(links: list[Link]) -> sparse.csr_matrix:
    """Return the symmetric coupling among the batches of one object."""
    n_obs = links[0].first.side.adata.n_obs
    return _symmetric(
        [(link.coupling, link.first.side.rows, link.second.side.rows) for link in links], (n_obs, n_obs)
    )


def is_aligned(adata: AnnData, key: str) -> bool:
    """Tell whether the object holds an alignment under the key."""
    return isinstance(adata.uns.get(key), Mapping) and "version" in adata.uns[key]


def load(
    adata1: AnnData, adata2: AnnData | None, key: str, names: tuple[str, str] = ("adata1", "adata2")
) -> list[Link]:
    """Return the link of two partners or, for one object, those of its reference with each other batch."""
    records, ids1 = _read(adata1, key, names[0])
    if adata2 is None:
        links = [
            Link(*(_end(adata1, ids1, record, slot, names[0], True) for slot in SLOTS)) for record in records
        ]
        n_found = len(links[0].first.cells) + sum(len(link.second.cells) for link in links)
        if n_found < adata1.n_obs:
            raise ValueError(
                f"`{names[0]}` holds cells that were not in its alignment. Run `sgw.tl.align` again."
            )
        links = [link for link in links if len(link.first.cells) and len(link.second.cells)]
        if not links:
            raise ValueError(
                f"`{names[0]}` holds one side of the alignment {key!r}, not the reference and another. "
                f"Pass its partner as `{names[1]}`."
            )
        return links
    ids2 = _read(adata2, key, names[1])[1]
    for record in records:
        for slots in (SLOTS, SLOTS[::-1]):
            first = _end(adata1, ids1, record, slots[0], names[0], False)
            second = _end(adata2, ids2, record, slots[1], names[1], False)
            if len(first.cells) == adata1.n_obs and len(second.cells) == adata2.n_obs:
                return [Link(first, second)]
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
    ids = checks.column(adata, f"{key}_id", "key", name).astype(float).fillna(-1).to_numpy(np.int64)
    return _pair_records(adata.uns[key]), ids


def _end(adata: AnnData, ids: np.ndarray, record: Record, slot: str, argument: str, is_batch: bool) -> End:
    cells = ids - int(record["first_id"][slot])
    rows = np.flatnonzero((cells >= 0) & (cells < len(record["certainty"][slot])))
    return End(
        Side(adata, rows, argument, str(record["names"][slot]) if is_batch else None),
        cells[rows],
        record,
        slot,
    )
