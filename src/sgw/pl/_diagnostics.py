"""How the landmarks' problem was solved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from sgw import _store
from sgw._input.sides import Queries
from sgw._method.matching.problem import sampled_matches
from sgw.pl import _axes, _colours, _panels

MATCHES_DRAWN = 120  # each pair of matches gives one point
FIGURE_SIZE = 5.0, 4.2  # inches


def distances(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    titles: Sequence[str] | None = None,
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | None:
    """Plot the distance between two landmarks against that between their matches, with the band of `rho`.

    No point can leave the band. Points that crowd its edges mean that `rho` limits what is matched. The
    matches are a fixed sample of the landmark coupling, drawn by mass.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`. Each batch then has a colour and a band.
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
    >>> ax = sgw.pl.distances(reference, query, show=False)
    """
    pairings = _panels.load(adata1, adata2, key)
    first_title, *other_titles = _panels.titles_of(pairings, titles)
    samples = [_paired_distances(pairing) for pairing in pairings]
    ax = _axes.prepare(ax, FIGURE_SIZE)
    top = 1.05 * max(sample.max(initial=0) for sample in samples) or 1.0
    diagonal = np.array([0, top])
    dots = _axes.dot_style(sum(map(len, samples)) // 2)
    colours = _batch_colours(pairings)
    bands = []
    for pairing, name, sample, colour in zip(pairings, other_titles, samples, colours, strict=True):
        rho = float(pairing.params["rho"])
        label = f"{name}: " * (len(pairings) > 1) + f"rho = {rho:.2g}"
        lower, upper = diagonal - min(rho, top), diagonal + min(rho, top)
        style = {"facecolor": (colour, 0.12 / len(pairings)), "edgecolor": colour, "linewidth": 0.8}
        bands.append(ax.fill_between(diagonal, lower, upper, label=label, gid="band", **style))
        ax.scatter(*sample.T, color=colour, alpha=0.5, gid="distances", **dots)
    if not any(map(len, samples)):
        _axes.note(ax, "fewer than two landmarks matched")
    second_title = other_titles[0] if len(pairings) == 1 else "the other batch"
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.set(xlabel=f"distance in {first_title}", ylabel=f"distance in {second_title}")
    _axes.legend_of(ax, bands, loc="upper left")
    return _axes.finish(ax, show, save, "distances")


def _paired_distances(pairing: _store.Pairing) -> np.ndarray:
    """Sample the landmarks' matches by mass. Return distances, as pairs x 2 sides."""
    plan = pairing.remaining_landmark_coupling
    if not plan.any():
        return np.zeros((0, 2))
    drawn = np.unique(sampled_matches(plan, MATCHES_DRAWN))
    rows, columns = np.unravel_index(drawn, plan.shape)
    i, j = np.triu_indices(len(drawn), 1)
    problem = pairing.problem
    return np.column_stack([problem.D1[rows[i], rows[j]], problem.D2[columns[i], columns[j]]])


def convergence(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    titles: Sequence[str] | None = None,
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | None:
    """Plot the objective of the landmarks' problem after each step of its solver.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`. Each batch then has a line.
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
    >>> ax = sgw.pl.convergence(reference, query, show=False)
    """
    pairings = _panels.load(adata1, adata2, key)
    ax = _axes.prepare(ax, FIGURE_SIZE)
    names = _panels.titles_of(pairings, titles)[1:]
    lines = []
    for pairing, name, colour in zip(pairings, names, _batch_colours(pairings), strict=True):
        outcome = "converged" if pairing.converged else "not converged"
        label = f"{name}: {outcome}" if len(pairings) > 1 else outcome
        steps = np.arange(len(pairing.history)) + 1
        lines += ax.plot(steps, pairing.history, ".-", color=colour, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="step", ylabel="objective")
    _axes.legend_of(ax, lines)
    return _axes.finish(ax, show, save, "convergence")


def _batch_colours(pairings: list[_store.Pairing]) -> list[str]:
    """Return a colour for each side after the first: its batch's stored colour, if there is one."""
    if len(pairings) == 1:
        return [_colours.MATCHED]
    side = pairings[0].second.side
    all_cells = replace(side, rows=np.arange(side.adata.n_obs))
    palette = _colours.label_palette([all_cells], [str(pairings[0].params.get("batch_key"))])
    spare = _colours.spare_colours(set(palette.values()))
    return [palette.get(pairing.second.name) or next(spare) for pairing in pairings]


def rho_path(
    path: pd.DataFrame, *, ax: Axes | None = None, show: bool | None = None, save: _axes.Save = None
) -> Axes | None:
    """Plot the transported mass, and the distortion, against `rho`.

    A good `rho` lies where the mass has levelled off and the distortion is still low.

    Parameters
    ----------
    path
        The table that :func:`sgw.tl.rho_path` returns.
    ax, show, save
        As in :func:`alignment`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import sgw
    >>> path = sgw.tl.rho_path(*sgw.datasets.pbmc_pair(), rhos=[0.05, 0.2, 0.8])
    >>> ax = sgw.pl.rho_path(path, show=False)
    """
    if not isinstance(path, pd.DataFrame) or not {"batch", "rho", "mass", "distortion"} <= set(path.columns):
        raise TypeError(
            "`path` is not a table of masses. Pass what `sgw.tl.rho_path(adata1, adata2)` returns."
        )
    ax = _axes.prepare(ax, FIGURE_SIZE)
    batches = path.sort_values("rho").groupby("batch", observed=True)
    lines = []
    for (batch, table), colour in zip(batches, _colours.spare_colours(set()), strict=False):
        for column, style in (("mass", "o-"), ("distortion", ".--")):
            label = f"{batch}: " * (batches.ngroups > 1) + column
            lines += ax.plot(table["rho"], table[column], style, color=colour, label=label)
    ax.set(xscale="log", xlabel="rho", ylabel="mass, distortion", ylim=(0, None))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    _axes.legend_of(ax, lines)
    return _axes.finish(ax, show, save, "rho_path")
