"""The arguments of `align`, and those that steer the matching once checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np

from sgw._input import checks
from sgw._input.cells import read_layouts, read_pairs
from sgw._input.labels import read_classes, share_labels
from sgw._input.order import places_in
from sgw._input.scalars import positive
from sgw._input.sides import Side
from sgw._method.embedding.points import Sources
from sgw._method.embedding.result import Embedding
from sgw._method.geometry.layout import Layout, Style
from sgw._method.matching.evidence import Overlap
from sgw._method.matching.priors import Priors
from sgw._method.matching.problem import Search
from sgw._settings import Settings, current

Keys = str | Sequence[str | None] | None  # one key for all sides, or one for each
Cell = str | int  # by name or by row


@dataclass(frozen=True)
class Options:
    """The arguments of `align` that say how to align, as the user gave them."""

    sources: Sources
    batch_key: str | None = None
    shared_features: bool = True
    links: Any = None  # a table, a mapping or a list, as `_input.links` reads them
    spatial_key: Keys = None
    free_scale: bool = False
    n_neighbors: int | None = None
    downsample: Literal["geosketch", "mapper"] | None = "geosketch"
    n_landmarks: int | None = None
    landmarks: Any = None  # as `_input.cells` reads them
    geodesics: Keys = None
    search: Search = "mass"
    overlap: Literal["auto", "full"] = "auto"
    max_novelty: float = 0.5
    rho: float | Literal["auto"] = "auto"
    labels: Keys = None
    missing_labels: str | float | Sequence[str | float] | None = None
    pairs: Sequence[tuple[Cell, Cell]] | None = None
    roots: Sequence[Cell] | None = None
    solution: int = 0
    rng: int | np.random.Generator | None = 0
    settings: Settings = field(default_factory=current)

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options out of a call's arguments by name."""
        sources, options = (
            {option.name: arguments[option.name] for option in fields(kind) if option.name in arguments}
            for kind in (Sources, cls)
        )
        return cls(Sources(**sources), **options)

    @property
    def seed(self) -> int | None:
        """The seed, if it is one that a file can hold."""
        return int(self.rng) if isinstance(self.rng, Integral) and int(self.rng) < 2**63 else None

    @property
    def naming_cells(self) -> list[str]:
        """The arguments given that name single cells."""
        return [
            name for name in ("pairs", "roots", "landmarks", "geodesics") if getattr(self, name) is not None
        ]

    @property
    def gives_one_space(self) -> bool:
        """Whether an object's batches lie in one space before they are matched, with no cells named."""
        others = self.links, self.sources.use_rep, self.spatial_key
        has_space = self.shared_features or self.sources.joint_rep is not None
        is_plain = isinstance(self.search, str) and self.search == "mass" and self.free_scale is False
        return (
            has_space and is_plain and all(argument is None for argument in others) and not self.naming_cells
        )

    def layouts(self, sides: list[Side]) -> list[Layout]:
        """Check and return how each side's landmarks are to be found."""
        return read_layouts(
            sides, self.downsample, self.n_landmarks, self.n_neighbors, self.landmarks, self.geodesics
        )

    def reordered(self, order: np.ndarray) -> Self:
        """Put the lists that have a key for each side in another order."""

        def reorder(keys: Any) -> Any:
            is_listed = isinstance(keys, list | tuple) and len(keys) == len(order)
            return [keys[index] for index in order] if is_listed else keys

        sources = Sources(**{name: reorder(keys) for name, keys in vars(self.sources).items()})
        return replace(self, sources=sources, labels=reorder(self.labels))

    def params(self, request: "Request", embedding: Embedding, layout: Layout) -> dict[str, Any]:
        """Return the arguments as they are stored, with the values that they resolved to."""
        return self.keys() | {
            "mode": embedding.mode,
            "n_shared_features": embedding.n_shared_features,
            "reference": embedding.sides[0].batch,
            "downsample": "given" if layout.cells is not None else str(self.downsample).lower(),
            "search": self.search,
            "overlap": self.overlap,
            "max_novelty": request.overlap.max_novelty,
            "n_known_pairs": sum(map(len, request.pairs)),
            "solution": request.solution,
            "free_scale": bool(self.free_scale) if request.by_coordinates else None,
            "rng": self.seed,
        }

    def as_given(self, rng: np.random.Generator) -> dict[str, Any]:
        """Return the options by which cells can be matched again, as the user gave them, and a seed."""
        given = {name: getattr(self, name) for name in ("rho", "n_landmarks", "n_neighbors")}
        given["downsample"] = self.downsample or "none"
        given |= {name: self.keys()[name] for name in ("labels", "missing_labels")}
        given["rng"] = int(rng.integers(2**32)) if self.seed is None else self.seed
        return {name: value for name, value in given.items() if value is not None}

    def keys(self) -> dict[str, Any]:
        """Return the arguments that name parts of the objects, in types that files can hold."""
        keys = vars(self.sources) | {
            name: getattr(self, name) for name in ("labels", "batch_key", "geodesics", "spatial_key")
        }
        keys["missing_labels"] = checks.listed(self.missing_labels) or None
        return {
            name: ["" if key is None else str(key) for key in value]
            if isinstance(value, list | tuple)
            else value
            for name, value in keys.items()
        }


@dataclass(frozen=True)
class Request:
    """How the user wants the sides matched, and what they know of them."""

    search: Search
    overlap: Overlap
    rho: float | None  # None leaves it to the evidence
    solution: int
    pairs: list[np.ndarray]  # for each side after the first; the roots, if any, are the last
    has_roots: bool
    classes: list[np.ndarray] | None  # for each side
    by_coordinates: bool

    @classmethod
    def read(cls, sides: list[Side], options: Options) -> Self:
        """Check the arguments."""
        search, overlap, rho, solution = options.search, options.overlap, options.rho, options.solution
        if not (isinstance(search, str) and search in ("mass", "gvc")):
            raise ValueError(f'`search` is {search!r}. Pass "mass" or "gvc".')
        if not (isinstance(overlap, str) and overlap in ("auto", "full")):
            raise ValueError(f'`overlap` is {overlap!r}. Pass "auto" or "full".')
        if isinstance(rho, str) and rho != "auto":
            raise ValueError(f'`rho` is {rho!r}. Pass "auto" or a positive number.')
        if not isinstance(solution, Integral) or solution < 0:
            raise ValueError(
                f"`solution` is {solution!r}. Pass 0 for the best, or a row of `sgw.get.solutions`."
            )
        if solution and search == "gvc":
            raise ValueError(f'`solution` is {solution}, but `search="gvc"` finds only one. Leave it out.')
        return cls(
            "gvc" if search == "gvc" else "mass",
            Overlap(overlap == "full", positive(options.max_novelty, "max_novelty", at_most=1)),
            None if isinstance(rho, str) else positive(rho, "rho", at_most=np.inf),
            int(solution),
            read_pairs(sides, options.pairs, options.roots),
            options.roots is not None,
            read_classes(sides, options.labels, options.missing_labels),
            options.spatial_key is not None,
        )

    def complete(self, layouts: list[Layout], embedding: Embedding) -> list[Layout]:
        """Fit the layouts to the kind of evidence, and to the cells that have a point."""
        by_shape = embedding.mode == "geometry" or self.by_coordinates
        if self.solution and not by_shape:
            raise ValueError(
                f"`solution` is {self.solution}, but shared features leave only one. Leave it out."
            )
        style: Style = "plain" if self.search == "gvc" else "settled" if by_shape else "adaptive"
        return [
            replace(layout, style=style, populations=self._populations(index)).among(side.usable)
            for index, (layout, side) in enumerate(zip(layouts, embedding.sides, strict=True))
        ]

    def _populations(self, index: int) -> np.ndarray | None:
        """Return a side's labels if its partners have none of them."""
        if self.classes is None or self.classes[index].max() < 0:
            return None
        classes, partners = self.classes[index], self.classes[:1] if index else self.classes[1:]
        return None if any(share_labels(classes, other) for other in partners) else classes

    def priors(self, sides: list[Side], index: int) -> Priors:
        """Return what is known of the first side and another, among the cells that have a point."""
        usable, pairs = (sides[0].usable, sides[index].usable), self.pairs[index - 1]
        pairs = np.column_stack(
            [places_in(order, cells) for order, cells in zip(usable, pairs.T, strict=True)]
        )
        if (pairs < 0).any():
            raise ValueError("`pairs` or `roots` names a cell that is all zero. Pass another cell.")
        pairs, roots = np.split(pairs, [len(pairs) - self.has_roots])
        if self.classes is None or min(self.classes[0].max(), self.classes[index].max()) < 0:
            return Priors(pairs, roots=roots)
        return Priors(pairs, (self.classes[0][usable[0]], self.classes[index][usable[1]]), roots)
