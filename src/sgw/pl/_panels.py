"""The sides' embeddings, laid out beside each other in one axes so that lines can join them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from sgw import _store
from sgw._input import checks
from sgw._input.matrix import Matrix, dense
from sgw._input.sides import Side
from sgw.pl import _axes
from sgw.pl._components import Embeddings, embed_jointly, embed_separately

SPACING = 1.28  # between the centres of panels, which are at most 1 wide
INCHES_PER_PANEL = 3.4
WIDEST_FIGURE = 10.0  # inches, without the legend
SIZE_IN_3D = 8.6, 6.6  # Matplotlib's 3-D axes are always square
UNMATCHED_TOTAL_AREA = 2_000  # the dots of unmatched cells grow until they cover this many square points
LARGEST_UNMATCHED_DOT = 16  # but each to at most this area
SQUARES_ACROSS = 100  # of a grid over a panel; cells in one square look like one dot
MAX_STRAYS = 100  # to outline; a stray is an unmatched cell in a square that is not mostly unmatched
OUTLINE_WIDTH = 0.7  # points

# The calls that make each basis, for the error that it is missing.
NEIGHBOURS = "sc.pp.neighbors({0}); "
RECIPES = {
    "umap": NEIGHBOURS + "sc.tl.umap({0})",
    "tsne": "sc.tl.tsne({0})",
    "pca": "sc.pp.pca({0})",
    "diffmap": NEIGHBOURS + "sc.tl.diffmap({0})",
    "draw_graph_fa": NEIGHBOURS + "sc.tl.draw_graph({0})",
    "sgw": "sgw.tl.integrate(...)",
}


@dataclass(frozen=True)
class Panel:
    """A side's cells where they are drawn. A cell without a position is NaN, which Matplotlib skips."""

    side: Side
    title: str
    points: np.ndarray
    basis: str | None  # what the axes are, unless the user chose them or they are a UMAP


def load(adata1: Any, adata2: Any, key: str) -> list[_store.Pairing]:
    """Return the pairings. Of several, the reference is the first side, whichever was given first."""
    pairings = _store.load(adata1, adata2, key)
    return pairings if len(pairings) == 1 else [pairing.as_aligned() for pairing in pairings]


def for_each_side(value: Any, n_sides: int, argument: str) -> list[Any]:
    """Expand one key for all sides, or one for the first and one for all others."""
    if isinstance(value, list | tuple) and len(value) == 2 < n_sides:
        value = [value[0]] + [value[1]] * (n_sides - 1)
    return checks.one_a_side(value, n_sides, argument)


def titles_of(pairings: list[_store.Pairing], titles: Any) -> list[str]:
    """Return the titles of the first side and of each second: the user's, or else their names."""
    ends = _store.sides_of(pairings)
    has_pool = len(ends) == len(pairings)  # `sides_of` leaves out a first side that is a pool
    pool_title = [pairings[0].first.name] if has_pool else []
    return pool_title + _titles_or_names(ends, titles)


def _titles_or_names(ends: Sequence[Side | _store.End], titles: Any) -> list[str]:
    user_titles = checks.one_a_side(titles, len(ends), "titles")
    return [title or _default_title(end) for title, end in zip(user_titles, ends, strict=True)]


def _default_title(end: Side | _store.End) -> str:
    """Return the side's name, with "adata1" or "adata2" replaced by "reference" or "query"."""
    if not isinstance(end, _store.End):
        return end.name if end.batch is not None else "cells"
    role = "reference" if end.was_stored_first else "query"
    return re.sub(
        r"^adata[12](?:\[(\d+)\])?(?=$|:)", lambda match: f"{role} {match[1] or ''}".strip(), end.name
    )


def have_matches(couplings: Sequence[Any], n_sides: int) -> list[np.ndarray]:
    """Return a mask per side of the points that carry mass; for the reference, in any of the couplings."""
    masses = [plan.sum(axis=0) for plan in couplings]
    if n_sides > len(couplings):
        masses.insert(0, sum(np.asarray(plan.sum(axis=1)).ravel() for plan in couplings))
    return [np.asarray(mass).ravel() > 0 for mass in masses]


def lay_out(pairings: list[_store.Pairing] | Side, basis: Any, projection: str, titles: Any) -> list[Panel]:
    """Place two sides left and right, and more in a ring around the first.

    In place of pairings, a `Side` stands for one object that is not aligned.
    """
    ends: Sequence[Side | _store.End] = (
        [pairings] if isinstance(pairings, Side) else _store.sides_of(pairings)
    )
    _axes.check_choice(projection, ("2d", "3d"), "projection")
    n_dimensions = int(projection[0])
    sides = [end if isinstance(end, Side) else end.side for end in ends]
    user_bases = for_each_side(basis, len(sides), "basis")
    bases = [name or _default_basis(end) for name, end in zip(user_bases, ends, strict=True)]
    stored = [
        None if name is None else _read_basis(side, name, n_dimensions)
        for side, name in zip(sides, bases, strict=True)
    ]
    embeddings, methods, is_joint = _embed_missing(pairings, stored, n_dimensions)
    embeddings = _in_plot_axes(embeddings, n_dimensions, basis)

    # Each panel is scaled to fit some points, its extent: by default its cells.
    extents = embeddings
    are_batches_of_one_basis = sides[0].batch is not None and len(set(bases)) == 1 and bases[0] is not None
    if _are_sections_in_one_unit(ends, bases):
        extents = _extents_to_one_scale(embeddings)
    elif is_joint or are_batches_of_one_basis:  # a position then means the same in every panel
        extents = [np.vstack(embeddings)] * len(sides)
    centres = _centres(len(sides), n_dimensions)
    titles = _titles_or_names(ends, titles)
    positions = [
        _fit_to_panel(points, extent) + centre
        for points, extent, centre in zip(embeddings, extents, centres, strict=True)
    ]
    return list(map(Panel, sides, titles, positions, methods))


def _default_basis(end: Side | _store.End) -> str | None:
    """Return a section's coordinates, or else the UMAP. None if an embedding has to be computed."""
    if isinstance(end, Side):  # without an alignment there are no points to compute one from
        return "umap"
    return _spatial_key(end) or ("umap" if "X_umap" in end.side.adata.obsm else None)


def _embed_missing(
    pairings: list[_store.Pairing] | Side, stored: list[np.ndarray | None], n_dimensions: int
) -> Embeddings:
    """Compute an embedding for each side that has none stored: a joint one, if no side has any."""
    present = [points for points in stored if points is not None]
    if isinstance(pairings, Side) or len(present) == len(stored):
        return Embeddings(present, [None] * len(stored), is_joint=False)
    joint = None if present else embed_jointly(_store.sides_of(pairings), n_dimensions)
    return embed_separately(pairings, stored, n_dimensions) if joint is None else joint


def _in_plot_axes(embeddings: list[np.ndarray], n_dimensions: int, basis: Any) -> list[np.ndarray]:
    """Pad the embeddings with zeros to `n_dimensions` columns, in the order of Matplotlib's axes."""
    if n_dimensions == 3 and max(points.shape[1] for points in embeddings) < 3:
        raise ValueError(
            f'`projection="3d"` needs three columns, and `basis` {basis!r} has fewer. Make them with '
            '`sc.tl.umap(adata, n_components=3)`, or pass `basis="pca"`.'
        )
    embeddings = [np.pad(points, ((0, 0), (0, n_dimensions - points.shape[1]))) for points in embeddings]
    if n_dimensions == 3:  # the third column is depth, so that the first two look as they do in 2-D
        embeddings = [points[:, [0, 2, 1]] for points in embeddings]
    return embeddings


def _are_sections_in_one_unit(ends: Sequence[Side | _store.End], bases: list[Any]) -> bool:
    return all(
        name and name == _spatial_key(end, in_one_unit=True) for name, end in zip(bases, ends, strict=True)
    )


def _extents_to_one_scale(embeddings: list[np.ndarray]) -> list[np.ndarray]:
    """Return two opposite corners of a square around each section. All squares are equally large."""
    half_width = max(np.ptp(points[np.isfinite(points[:, 0])], axis=0).max() for points in embeddings) / 2
    middles = [(np.nanmin(points, axis=0) + np.nanmax(points, axis=0)) / 2 for points in embeddings]
    return [np.array([middle - half_width, middle + half_width]) for middle in middles]


def _spatial_key(end: Side | _store.End, in_one_unit: bool = False) -> str | None:
    """Return the `spatial_key` of a tissue section; None for other data, or if `.obsm` has lost it."""
    if not isinstance(end, _store.End) or not end.is_section:
        return None
    params = end.params
    keys = [str(key) for key in np.ravel(params["spatial_key"]) if key in end.side.adata.obsm]
    return keys[0] if keys and not (in_one_unit and params["free_scale"]) else None


def _read_basis(side: Side, basis: Any, n_dimensions: int) -> np.ndarray:
    """Return the leading columns of an embedding in `.obsm`, with NaN for a cell without a position."""
    obsm = side.adata.obsm
    bare_name = str(basis).removeprefix("X_")
    key = basis if isinstance(basis, str) and basis in obsm else f"X_{basis}"
    if key not in obsm:
        recipe = RECIPES.get(bare_name, RECIPES["umap"]).format(side.argument)
        advice = f"Make it with `{recipe}`" if bare_name in RECIPES else f"Make a UMAP with `{recipe}`"
        alternatives = f", or pass one of: {', '.join(map(repr, obsm))}" if len(obsm) else ""
        raise checks.MissingKeyError(
            f"`basis` names {basis!r}, which is not in `{side.argument}.obsm`. {advice}{alternatives}."
        )
    start = int(bare_name == "diffmap")  # its first component is the steady state
    data = Matrix.of_embedding(side, key, "basis").data
    points = dense(data[:, start : start + n_dimensions])[side.rows].astype(float)
    points[~np.isfinite(points).all(axis=1)] = np.nan
    return points


def _fit_to_panel(points: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Shift and scale the points so that the box around `extent` is centred, and its longest edge is 1."""
    if np.isnan(extent[:, 0]).all():
        return points
    low, high = np.nanmin(extent, axis=0), np.nanmax(extent, axis=0)
    return (points - (low + high) / 2) / ((high - low).max() or 1)


def _centres(n_sides: int, n_dimensions: int) -> np.ndarray:
    """Return the centres of the panels: the first at the origin, and the others on a ring."""
    n_others = n_sides - 1
    angles = 2 * np.pi * np.arange(n_others) / max(n_others, 1)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    centres = np.vstack([np.zeros(2), ring])
    if n_others:  # the ring grows until no two squares overlap
        gaps = np.abs(centres[:, None] - centres).max(axis=2)[np.triu_indices(n_sides, 1)]
        centres *= SPACING / gaps.min()
    return centres if n_dimensions == 2 else np.insert(centres, 1, 0, axis=1)  # in 3-D, z points up


def figure_size(panels: list[Panel]) -> tuple[float, float]:
    """Return the inches that the panels need, with a legend."""
    low, high = _limits(panels)
    extent = (high - low)[[0, -1]]
    width, height = extent * min(INCHES_PER_PANEL, WIDEST_FIGURE / extent.max())
    return (width + 1.8, height + 0.4) if len(low) == 2 else SIZE_IN_3D


def _limits(panels: list[Panel]) -> tuple[np.ndarray, np.ndarray]:
    centres = _centres(len(panels), panels[0].points.shape[1])
    low, high = centres.min(axis=0) - 0.55, centres.max(axis=0) + 0.55
    low[-1], high[-1] = low[-1] - 0.07, high[-1] + 0.1  # room for captions and titles
    return low, high


def canvas(
    panels: list[Panel],
    ax: Axes | None,
    subtitles: Sequence[str] | None = None,
    origins: Sequence[str | None] | None = None,
) -> Any:
    """Return bare axes that frame the panels, each with a title, and its origin and basis as a caption."""
    n_dimensions = panels[0].points.shape[1]
    low, high = _limits(panels)
    centres = _centres(len(panels), n_dimensions)
    ax = _axes.prepare(ax, figure_size(panels), f"{n_dimensions}d")
    ax.set_axis_off()
    ax.set(**{f"{name}lim": limits for name, *limits in zip("xyz", low, high, strict=False)})
    if n_dimensions == 2:
        ax.set_aspect("equal")
        for centre in centres:
            ax.add_patch(Rectangle(centre - 0.54, 1.08, 1.08, fill=False, color="0.85", lw=0.8, zorder=0))
    else:
        _frame_in_3d(ax, centres, high - low)
    for index, (panel, centre) in enumerate(zip(panels, centres, strict=True)):
        title = panel.title if subtitles is None else f"{panel.title}: {subtitles[index]}"
        above = centre + np.eye(n_dimensions)[-1] * (0.56 if n_dimensions == 2 else 0.62)
        ax.text(
            *above, title, ha="center", va="bottom", fontweight="bold", path_effects=_axes.halo(), zorder=6
        )
        if caption := "; ".join(filter(None, [origins[index] if origins else None, panel.basis])):
            below = 2 * centre - above
            ax.text(*below, caption, ha="center", va="top", size="small", color="0.25", gid="caption")
    return ax


def _frame_in_3d(ax: Any, centres: np.ndarray, extent: np.ndarray) -> None:
    """Look at the panels from the front, and give each a floor, without which depth cannot be read."""
    ax.computed_zorder = False
    ax.view_init(elev=18, azim=-76)
    ax.set_box_aspect(extent, zoom=1.1)
    floor = np.array([[-1, -1, -1], [1, -1, -1], [1, 1, -1], [-1, 1, -1], [-1, -1, -1]]) / 2
    for centre in centres:
        ax.plot(*(centre + floor).T, color="0.8", linewidth=0.8, zorder=0)


def scatter(ax: Any, points: np.ndarray, **style: Any) -> None:
    """Draw points in 2-D or 3-D, with their true colours."""
    if ax.name == "3d":
        style["depthshade"] = False
    if len(points):
        ax.scatter(*points.T, **style)


def outline_unmatched(
    ax: Any,
    points: np.ndarray,
    has_match: np.ndarray,
    colour: str,
    dots: dict[str, Any],
    may_grow: bool = True,
) -> np.ndarray:
    """Draw unmatched cells over the others, with a black line around each group. Return each cell's area."""
    areas = np.full(len(points), float(dots["s"]))
    rows, n_squares = _to_outline(points, has_match)
    area = dots["s"]
    if may_grow:
        area = max(area, min(UNMATCHED_TOTAL_AREA / max(n_squares, 1), LARGEST_UNMATCHED_DOT))
    area_with_outline = (np.sqrt(area) + 2 * OUTLINE_WIDTH) ** 2
    scatter(ax, points[rows], color="black", zorder=3.5, gid="outline", **dots | {"s": area_with_outline})
    scatter(ax, points[rows], color=colour, zorder=3.5, gid="outlined", **dots | {"s": area})
    areas[rows] = area
    return areas


def _to_outline(points: np.ndarray, has_match: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the unmatched cells to outline, and how many squares of the grid they cover."""
    rows = np.flatnonzero(np.isfinite(points[:, 0]))
    grid_indices = (SQUARES_ACROSS * (points[rows] - points[rows].min(axis=0, initial=np.inf))).astype(int)
    squares = np.ravel_multi_index(grid_indices.T, [SQUARES_ACROSS + 1] * points.shape[1], mode="clip")
    is_unmatched = ~has_match[rows]
    in_unmatched_square = (2 * np.bincount(squares, is_unmatched) > np.bincount(squares))[squares]
    is_outlined = is_unmatched & in_unmatched_square
    # Many strays among matched cells would hide those, and the whole region would look unmatched.
    strays = np.flatnonzero(is_unmatched & ~in_unmatched_square)
    is_outlined[strays[_axes.fixed_sample(len(strays), MAX_STRAYS)]] = True
    return rows[is_outlined], len(np.unique(squares[is_outlined]))


def landmark_areas(weights: np.ndarray) -> np.ndarray:
    """Return marker areas that grow with the cells that each landmark stands for."""
    return np.clip(5_000 * weights, 5, 200)
