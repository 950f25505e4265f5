"""Choose what represents the cells, and return it as points."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sgw._input import checks
from sgw._input.expression import Expression, survey
from sgw._input.features import choose_features
from sgw._input.links import Links, read_links
from sgw._input.matrix import Matrix
from sgw._input.names import shared_columns
from sgw._input.scalars import count
from sgw._input.sides import Side
from sgw._method.embedding import pca
from sgw._method.embedding.axes import leading_axes
from sgw._method.embedding.linked import are_weak, with_links
from sgw._method.embedding.result import Embedding, Mode, at_unit_spread, normalised
from sgw._method.embedding.shared import at_one_depth, measured_by_all, on_every_panel, warn_of_scales
from sgw._method.geometry.views import unit_rows
from sgw._runtime.log import info
from sgw._settings import Settings

WIDEST_EMBEDDING = 128  # a wider one is reduced by PCA
CELLS_FITTED, FEWEST_FITTED = 6_000, 30  # over all sides, and of each: enough to tell its scale

Purpose = Literal["matching", "integrating", "merging"]


@dataclass(frozen=True)
class Sources:
    """The arguments that say what represents the cells, as the user gave them."""

    use_rep: Any = None
    joint_rep: Any = None
    layer: Any = None
    use_raw: Any = None
    gene_symbols: Any = None
    n_pcs: int | None = None

    def __post_init__(self) -> None:
        if self.n_pcs is not None:
            object.__setattr__(self, "n_pcs", count(self.n_pcs, "n_pcs"))


def embed(
    sides: list[Side],
    sources: Sources,
    settings: Settings,
    rng: np.random.Generator,
    *,
    shared_features: bool = False,
    links: Any = None,
    purpose: Purpose = "integrating",
) -> Embedding:
    """Use a joint embedding, else links, else the named embeddings, else shared features, else own PCAs.

    "matching" needs no standard components, and "merging" needs one space however few features are shared.
    """
    if sources.joint_rep is not None:
        if sources.use_rep is not None or links is not None:
            other = "use_rep" if links is None else "links"
            raise ValueError(
                f"Pass `joint_rep` for one space that holds both sides, or `{other}`, but not both."
            )
        return _in_joint_space(sides, sources, rng)
    keys, layers, symbols = (
        checks.one_a_side(getattr(sources, name), len(sides), name)
        for name in ("use_rep", "layer", "gene_symbols")
    )
    tables = choose_features(sides, keys if links is None else [None] * len(sides), layers, sources.use_raw)
    found = None if links is None else read_links(links, list(tables.values()), symbols)
    if found is None and shared_features and not any(keys):
        columns = shared_columns(list(tables.values()), symbols)
        found = None if columns is None else Links.plain(columns)
    read = {index: own.matrix for index, own in tables.items() if found or keys[index] is None}
    given = {
        index: tables[index].matrix if key == "X" else Matrix.of_embedding(side, key, "use_rep")
        for index, (side, key) in enumerate(zip(sides, keys, strict=True))
        if key is not None
    }
    expressions = dict(zip(read, _survey(list(read.values()), len(sides), rng), strict=True))

    def apart() -> Embedding:
        return normalised(_apart(expressions, given, sources.n_pcs, settings, rng), sides, "geometry")

    if found is None:
        names = (f"`{own.name}`" for _, own in sorted((read | given).items()))
        info("using geometry alone, from " + " and ".join(names))
        return apart()
    measured = list(expressions.values())
    are_batches = links is None and (purpose == "merging" or len(sides) > 2)
    found = found.among(
        on_every_panel(sides, measured, found.columns, settings)
        if are_batches
        else measured_by_all(measured, found.columns)
    )
    mode: Mode = "shared_features" if links is None else "links"
    if given or (purpose != "merging" and are_weak(found, measured, links is not None, settings)):
        embedding = with_links(
            apart(),
            at_one_depth(measured, found.columns, settings) if links is None else measured,
            found,
            settings,
        )
    else:
        embedding = _in_shared_space(sides, measured, found.columns, sources.n_pcs, purpose, settings)
    return replace(embedding, mode=mode, n_shared_features=len(found.factors))


def _in_shared_space(
    sides: list[Side],
    expressions: list[Expression],
    columns: list[np.ndarray],
    n_pcs: int | None,
    purpose: Purpose,
    settings: Settings,
) -> Embedding:
    info(f"aligning with {len(columns[0])} shared features")
    expressions = at_one_depth(expressions, columns, settings)
    n_standard = 0 if purpose == "matching" else n_pcs or settings.n_components
    placed, standard = pca.shared_components(
        expressions, columns, n_pcs or settings.n_shared_components, n_standard, settings
    )
    embedding = normalised(placed, sides, "shared_features")
    standard = [own[side.usable] for own, side in zip(standard, embedding.sides, strict=True)]
    components = at_unit_spread(standard)[0] if n_standard else None
    return replace(embedding, components=components, caveat=warn_of_scales(expressions))


def _in_joint_space(sides: list[Side], sources: Sources, rng: np.random.Generator) -> Embedding:
    keys = checks.one_a_side(sources.joint_rep, len(sides), "joint_rep")
    matrices = [Matrix.of_embedding(side, key, "joint_rep") for side, key in zip(sides, keys, strict=True)]
    widths = [matrix.shape[1] for matrix in matrices]
    if len(set(widths)) > 1:
        raise ValueError(
            f"`joint_rep` has {widths} columns on the sides. For separate spaces, pass `use_rep`."
        )
    info(f"aligning in the joint embedding {sources.joint_rep!r}")
    placed = [_read(own, sources.n_pcs) for own in matrices]
    if placed[0].shape[1] > WIDEST_EMBEDDING:
        some = np.vstack(
            [own[rng.permutation(len(own))[: _n_fitted(matrices, len(sides))]] for own in placed]
        )
        axes = leading_axes(some - some.mean(axis=0), WIDEST_EMBEDDING)[1].T
        placed = [own @ axes for own in placed]
    return normalised(placed, sides, "joint_rep")


def _apart(
    expressions: dict[int, Expression],
    given: dict[int, Matrix],
    n_pcs: int | None,
    settings: Settings,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Give each side its embedding or, failing that, its own PCA. Both are keyed by the side's position."""
    n_sides = len(expressions | given)
    measured = {index: own for index, own in expressions.items() if index not in given}
    wide = {
        index: own for index, own in given.items() if min(own.shape[1], n_pcs or np.inf) > WIDEST_EMBEDDING
    }
    components = [
        *pca.own_components(list(measured.values()), n_pcs or settings.n_components, settings),
        *pca.own_components(
            _survey(list(wide.values()), n_sides, rng, as_is=True), WIDEST_EMBEDDING, settings
        ),
    ]
    placed = dict(zip([*measured, *wide], components, strict=True))
    return [
        placed[index]
        if index in placed
        else _without_depth(_read(given[index], n_pcs), given[index].name, settings)
        for index in range(n_sides)
    ]


def _without_depth(points: np.ndarray, name: str, settings: Settings) -> np.ndarray:
    """Scale rows to unit length if they fan out from the origin, as loadings of topics or factors do.

    A cut of a PCA can lie to one side of the origin too, but has negative values.
    """
    if points.shape[1] < settings.fewest_dimensions or points.min() < 0:
        return points
    some = points[:: len(points) // 20_000 + 1].astype(float)
    some /= np.abs(some).max() or 1
    short, long = np.quantile(some @ some.mean(axis=0), [0.05, 0.95])
    if not 0 < settings.alike * short < long:
        return points
    info(f"the rows of `{name}` differ in depth: scaled each to unit length")
    return unit_rows(points / np.abs(points).max())


def _survey(
    matrices: list[Matrix], n_sides: int, rng: np.random.Generator, as_is: bool = False
) -> list[Expression]:
    expressions = survey(matrices, _n_fitted(matrices, n_sides), rng, as_is=as_is)
    for line in dict.fromkeys(
        f"`{own.matrix.name}` looks like {own.scale.description}: using "
        + ("it as it is" if own.size_factors is None else "the log of 10,000 a cell")
        for own in expressions
    ):
        info(line)
    return expressions


def _n_fitted(matrices: list[Matrix], n_sides: int) -> int:
    """Return the most cells to sample of a side. Among batches, large ones get what small ones leave."""
    if n_sides <= 2 or not matrices:
        return CELLS_FITTED // n_sides
    sizes = np.sort([own.shape[0] for own in matrices])
    shares = (CELLS_FITTED - np.cumsum(sizes) + sizes) // np.arange(len(sizes), 0, -1)
    return int(np.clip(shares.max(), FEWEST_FITTED, CELLS_FITTED // 2))


def _read(matrix: Matrix, n_columns: int | None) -> np.ndarray:
    dtype = np.float32 if matrix.data.dtype == np.float32 else float
    return matrix.read(np.arange(matrix.shape[1])[:n_columns], dtype)
