"""What sets each new or uncertain population apart."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from sgw import _store
from sgw._input.scalars import positive_integer
from sgw._input.sides import Queries
from sgw._settings import current
from sgw._workflows.census.doubted import Description, describe_all
from sgw.pl import _axes, _panels
from sgw.pl._populations import INCHES_PER_LETTER, markers_in_words

INCHES_PER_FEATURE = 0.26
INCHES_PER_POPULATION = 0.55
MAX_POPULATIONS = 30  # the largest are drawn
N_MARKERS_NAMED = 3  # of each kind, beside a row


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
    n_features = positive_integer(n_features, "n_features")
    pairings = _store.load(adata1, adata2, key)
    second_titles = _panels.titles_of(pairings, titles)[1:]
    title_by_side = {
        pairing.second.name: title for pairing, title in zip(pairings, second_titles, strict=True)
    }
    descriptions = describe_all(pairings, groupby, positive_integer(min_cells, "min_cells"), current())
    descriptions = sorted(descriptions, key=lambda description: -len(description.population.rows))
    descriptions = descriptions[:MAX_POPULATIONS]
    descriptions.sort(key=lambda description: description.population.number)
    features = _leading_features(descriptions, n_features)
    notes = [markers_in_words(description.contrast, N_MARKERS_NAMED) for description in descriptions]
    notes_inches = INCHES_PER_LETTER * max((len(line) for lines in notes for line in lines), default=0)
    features_inches = INCHES_PER_LETTER * max((len(str(name)) for name in features), default=0)
    size = (
        max(INCHES_PER_FEATURE * len(features), 2) + 4 + max(notes_inches, 2),
        INCHES_PER_POPULATION * len(descriptions) + 1.6 + max(features_inches, 0.6),
    )
    ax = _axes.prepare(ax, size)
    if not descriptions:
        ax.set_axis_off()
        _axes.note(ax, "no unmatched population, and no uncertain one")
    elif features:
        values = np.array([_differences(description).reindex(features) for description in descriptions])
        limit = np.nanmax(np.abs(values))
        image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        ax.figure.colorbar(
            image, ax=ax, label="difference of mean logs", location="top", shrink=0.4, aspect=25
        )
        ax.set_xticks(range(len(features)), list(map(str, features)), rotation=90)
    else:
        ax.barh(range(len(descriptions)), [len(description.population.rows) for description in descriptions])
        ax.set(xlabel="cells", ylim=(len(descriptions) - 0.5, -0.5))
    ax.grid(False)
    labels = [_label(description, title_by_side) for description in descriptions]
    ax.set_yticks(range(len(descriptions)), labels, fontsize="small")
    for row, lines in enumerate(notes):
        _axes.beside_row(ax, row, "\n".join(lines))
    for text in (*ax.get_xticklabels(), *ax.get_yticklabels()):
        _axes.disable_math(text)
    return _axes.finish(ax, show, save, "unmatched")


def _differences(description: Description) -> pd.Series:
    differences = pd.Series(description.contrast.differences, description.contrast.namings[0])
    return differences[~differences.index.duplicated()]


def _leading_features(descriptions: list[Description], n_features: int) -> list[str]:
    """List each population's highest features, then its lowest, over its samples."""
    features: list[str] = []
    for _, samples in itertools.groupby(descriptions, lambda description: description.population.number):
        mean = pd.concat(map(_differences, samples)).groupby(level=0, observed=True).mean()
        features.extend(mean[mean > 0].nlargest(n_features).index)
        features.extend(mean[mean < 0].nsmallest(n_features).index[::-1])
    return list(dict.fromkeys(features))


def _label(description: Description, title_by_side: dict[str, str]) -> str:
    population = description.population
    title = title_by_side[population.pairing.second.name]
    sample = f" in {title}" * (len(title_by_side) > 1 or title not in ("query", "reference"))
    nearest = "" if description.nearest is None else f", against {description.nearest}"
    verdict = f"{population.name}: {len(population.rows):,} cells, novelty {population.novelty:.2f}"
    return f"population {population.number}{sample}{nearest}\n{verdict}"
