"""The arguments of `align` that say how to align: checked once, and in the form in which they are stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Integral
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from sgw._input import checks
from sgw._input.cells import Cell, Landmarks, read_layouts
from sgw._input.checks import Keys
from sgw._input.scalars import positive, positive_integer
from sgw._input.sides import Side
from sgw._method.embedding.points import Sources
from sgw._method.geometry.layout import Layout
from sgw._method.matching.problem import Search
from sgw._settings import Settings, current

LinkTable: TypeAlias = (
    pd.DataFrame | pd.Series | Mapping[str, str | Sequence[str]] | Sequence[str | Sequence[str | float]]
)


@dataclass(frozen=True)
class Options:
    """The arguments of `align`, which documents each.

    `read` checks all that can be checked without the data. Those that name a column, a feature or a cell are
    checked where that is looked up.
    """

    sources: Sources
    batch_key: str | None = None
    shared_features: bool = True
    links: LinkTable | None = None
    spatial_key: Keys = None
    free_scale: bool = False
    n_neighbors: int | None = None
    downsample: Literal["geosketch", "mapper"] | None = "geosketch"
    n_landmarks: int | None = None
    landmarks: Landmarks | None = None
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
    def read(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options out of a call's arguments by name, and check them."""
        options = cls(Sources(**_fields_in(arguments, Sources)), **_fields_in(arguments, cls))
        _check_choices(options)
        _check_combinations(options)
        n_neighbors, n_landmarks, rho = options.n_neighbors, options.n_landmarks, options.rho
        return replace(
            options,
            n_neighbors=None if n_neighbors is None else positive_integer(n_neighbors, "n_neighbors"),
            n_landmarks=None if n_landmarks is None else positive_integer(n_landmarks, "n_landmarks"),
            max_novelty=positive(options.max_novelty, "max_novelty", at_most=1),
            rho=rho if isinstance(rho, str) else positive(rho, "rho", at_most=np.inf),
            solution=int(options.solution),
        )

    @property
    def seed(self) -> int | None:
        """The seed, if it is one that a file can hold."""
        return int(self.rng) if isinstance(self.rng, Integral) and int(self.rng) < 2**63 else None

    @property
    def cell_naming_arguments(self) -> list[str]:
        """The arguments given that name single cells."""
        names = "pairs", "roots", "landmarks", "geodesics"
        return [name for name in names if getattr(self, name) is not None]

    @property
    def gives_one_space(self) -> bool:
        """Whether an object's batches lie in one space before they are matched, with no cells named."""
        has_space = self.shared_features or self.sources.joint_rep is not None
        other_evidence = self.links, self.sources.use_rep, self.spatial_key
        has_other_evidence = any(argument is not None for argument in other_evidence)
        return (
            has_space and self.search == "mass" and not has_other_evidence and not self.cell_naming_arguments
        )

    def layouts(self, sides: list[Side]) -> list[Layout]:
        """Return how each side's landmarks are to be found."""
        layout = Layout(self.downsample, self.n_landmarks, self.n_neighbors)
        return read_layouts(sides, layout, self.landmarks, self.geodesics)

    def reordered(self, order: np.ndarray) -> Self:
        """Put the lists that have a key for each side in another order."""

        def reorder(keys: Any) -> Any:
            is_listed = isinstance(keys, list | tuple) and len(keys) == len(order)
            return [keys[index] for index in order] if is_listed else keys

        sources = Sources(**{name: reorder(keys) for name, keys in vars(self.sources).items()})
        return replace(self, sources=sources, labels=reorder(self.labels))

    def for_rematching(self, rng: np.random.Generator) -> dict[str, Any]:
        """Return the options, with a seed, that are stored so that the cells can be matched again."""
        keys = self.storable_keys()
        options = {
            "rho": self.rho,
            "n_landmarks": self.n_landmarks,
            "n_neighbors": self.n_neighbors,
            "downsample": self.downsample or "none",
            "labels": keys["labels"],
            "missing_labels": keys["missing_labels"],
            "rng": int(rng.integers(2**32)) if self.seed is None else self.seed,
        }
        return {name: value for name, value in options.items() if value is not None}

    def storable_keys(self) -> dict[str, Any]:
        """Return the arguments that name parts of the objects, in types that files can hold."""
        keys = vars(self.sources) | {
            "labels": self.labels,
            "batch_key": self.batch_key,
            "geodesics": self.geodesics,
            "spatial_key": self.spatial_key,
            "missing_labels": checks.listed(self.missing_labels) or None,
        }
        return {name: _storable(value) for name, value in keys.items()}


def _fields_in(arguments: Mapping[str, Any], kind: type[Any]) -> dict[str, Any]:
    return {option.name: arguments[option.name] for option in fields(kind) if option.name in arguments}


def _storable(keys: Any) -> Any:
    """Spell a list as strings, since a file cannot hold None in one."""
    if not isinstance(keys, list | tuple):
        return keys
    return ["" if key is None else str(key) for key in keys]


def _check_choices(options: Options) -> None:
    if not (isinstance(options.search, str) and options.search in ("mass", "gvc")):
        raise ValueError(f'`search` is {options.search!r}. Pass "mass" or "gvc".')
    if not (isinstance(options.overlap, str) and options.overlap in ("auto", "full")):
        raise ValueError(f'`overlap` is {options.overlap!r}. Pass "auto" or "full".')
    if isinstance(options.rho, str) and options.rho != "auto":
        raise ValueError(f'`rho` is {options.rho!r}. Pass "auto" or a positive number.')
    if not isinstance(options.solution, Integral) or options.solution < 0:
        raise ValueError(
            f"`solution` is {options.solution!r}. Pass 0 for the best, or a row of `sgw.get.solutions`."
        )
    if options.downsample not in ("geosketch", "mapper", None):
        raise ValueError(f'`downsample` is {options.downsample!r}. Pass "geosketch", "mapper" or None.')
    if not isinstance(options.free_scale, bool | np.bool_):
        raise TypeError(f"`free_scale` is {options.free_scale!r}. Pass True or False.")


def _check_combinations(options: Options) -> None:
    if options.solution and options.search == "gvc":
        raise ValueError(
            f'`solution` is {options.solution}, but `search="gvc"` finds only one. Leave it out.'
        )
    if options.landmarks is not None and options.geodesics is not None:
        raise ValueError("`geodesics` brings its own landmarks. Leave out `landmarks`.")
    if options.free_scale and options.spatial_key is None:
        raise ValueError("`free_scale` is for tissue sections. Pass `spatial_key` too, or leave it out.")
    has_landmarks = options.landmarks is not None or options.geodesics is not None
    if options.spatial_key is not None and (options.search == "gvc" or has_landmarks):
        raise ValueError(
            "`spatial_key` brings its own landmarks and search. Leave out `landmarks`, `geodesics` and "
            "`search`."
        )
