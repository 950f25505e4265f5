"""What sets each new or uncertain population apart."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from sgw import _store
from sgw._input.scalars import count
from sgw._input.sides import Queries
from sgw._settings import current
from sgw._workflows.census.rows import Row, census
from sgw.pl import _axes, _panels
from sgw.pl._populations import markers_in_words

INCHES_A_FEATURE, INCHES_A_POPULATION = 0.26, 0.55
MOST_POPULATIONS, N_MARKERS_NAMED = 30, 3


def unmatched(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    groupby: str | None = None,
    n_features: int = 5,
    min_cells: int = 10,
    titles: Sequence[str] | None = None,
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | None:
    """Draw :func:`sgw.get.unmatched` as a heatmap: how each population differs from its nearest type.

    There is a row for each population of each sample, up to the 30 largest, with the markers of that type
    which it keeps and lacks. With no features to compare, bars show their sizes.

    Parameters
    ----------
    adata1, adata2, groupby, n_features, min_cells
        As in :func:`sgw.get.unmatched`. A population that several samples have gets its features once.
    titles, key, ax, show, save
        As in :func:`alignment`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> ax = sgw.pl.unmatched(reference, query, groupby="cell_type", show=False)
    """
    n_features, pairings = count(n_features, "n_features"), _store.load(adata1, adata2, key)
    names = dict(
        zip((own.second.name for own in pairings), _panels.titles_of(pairings, titles)[1:], strict=True)
    )
    samples = census(pairings, groupby, count(min_cells, "min_cells"), current(), only_doubted=True)
    found = sorted((own for rows in samples for own in rows), key=lambda own: -own.n_cells)
    found = sorted(found[:MOST_POPULATIONS], key=lambda own: own.number or 0)
    features = _leading_features(found, n_features)
    size = max(INCHES_A_FEATURE * len(features), 2) + 6, INCHES_A_POPULATION * len(found) + 2.2
    ax = _axes.prepare(ax, size)
    if not found:
        ax.set_axis_off()
        _axes.note(ax, "no unmatched population, and no uncertain one")
    elif features:
        values = np.array(
            [own.features["difference"][~own.features.index.duplicated()].reindex(features) for own in found]
        )
        limit = np.nanmax(np.abs(values))
        image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        ax.figure.colorbar(
            image, ax=ax, label="difference of mean logs", location="top", shrink=0.4, aspect=25
        )
        ax.set_xticks(range(len(features)), list(map(str, features)), rotation=90)
    else:
        ax.barh(range(len(found)), [own.n_cells for own in found])
        ax.set(xlabel="cells", ylim=(len(found) - 0.5, -0.5))
    ax.grid(False)
    ax.set_yticks(range(len(found)), [_label(own, names) for own in found], fontsize="small")
    for place, row in enumerate(found):
        _axes.beside_row(ax, place, "\n".join(markers_in_words(row, N_MARKERS_NAMED)))
    for text in (*ax.get_xticklabels(), *ax.get_yticklabels()):
        _axes.as_typed(text)
    return _axes.finish(ax, show, save, "unmatched")


def _leading_features(found: list[Row], count: int) -> list[str]:
    """List each population's highest features, then its lowest, over its samples."""
    features: list[str] = []
    for number in dict.fromkeys(own.number for own in found):
        mean = (
            pd.concat([own.features["difference"] for own in found if own.number == number])
            .groupby(level=0, observed=True)
            .mean()
        )
        features += [*mean[mean > 0].nlargest(count).index, *mean[mean < 0].nsmallest(count).index[::-1]]
    return list(dict.fromkeys(features))


def _label(row: Row, names: dict[str, str]) -> str:
    sample = f" in {names[row.batch]}" * (len(names) > 1 or names[row.batch] not in ("query", "reference"))
    nearest = "" if row.label is None else f", against {row.label}"
    verdict = f"{row.population and row.population.name}: {row.n_cells:,} cells, novelty {row.novelty:.2f}"
    return f"population {row.number}{sample}{nearest}\n{verdict}"
