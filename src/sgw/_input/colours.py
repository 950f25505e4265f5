"""The colours that an object gives its categories."""

from collections.abc import Mapping
from typing import Any

from anndata import AnnData

from sgw._input import checks
from sgw._input.objects import computed

UNMATCHED_COLOUR = "#c8c8c8"  # light grey


def stored_colours(adata: AnnData, column: Any) -> dict[Any, str]:
    """Return each category's colour as a string that Matplotlib knows, skipping what is no colour."""
    if column not in adata.obs.columns or f"{column}_colors" not in adata.uns:
        return {}
    palette = computed(adata.uns[f"{column}_colors"])
    categories = checks.column(adata, column, "color", "adata").astype("category").cat.categories
    if not isinstance(palette, Mapping):
        palette = dict(zip(categories, checks.listed(palette), strict=False))
    colours = {category: spelled(colour) for category, colour in palette.items()}
    return {category: colour for category, colour in colours.items() if colour is not None}


def spelled(colour: Any) -> str | None:
    """Return a colour as a string that Matplotlib knows, or None if it is none."""
    from matplotlib.colors import is_color_like, to_hex  # slow to import, and seldom needed outside plots

    colour = colour.decode() if isinstance(colour, bytes) else colour
    if not isinstance(colour, str):
        return to_hex(colour) if is_color_like(colour) else None
    if is_color_like(colour):
        return str(colour)
    # scanpy also takes some of R's names, from a table whose name varies with its version.
    utils = vars(scanpy_plotting()._utils)
    by_plain_name = {name.lower().lstrip("_"): value for name, value in utils.items()}
    return by_plain_name.get("additional_colors", {}).get(colour)


def scanpy_plotting() -> Any:
    """Return scanpy's Matplotlib plots, which from 1.13 on have a module of their own."""
    from scanpy import plotting

    return getattr(plotting, "legacy", plotting)
