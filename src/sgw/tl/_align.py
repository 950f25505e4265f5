"""Find which cells correspond, and which have no counterpart."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from threadpoolctl import threadpool_limits

from sgw import _store
from sgw._input import checks
from sgw._input.cells import read_classes, read_layouts, read_pairs
from sgw._input.points import Points, represent
from sgw._input.sides import Side, read_sides
from sgw._log import info
from sgw._scalars import count, generator, positive
from sgw._warnings import AmbiguityWarning, warn
from sgw.geometry.space import Layout, build_space
from sgw.matching.pipeline import Match, match
from sgw.matching.priors import Priors

Keys = str | Sequence[str | None] | None
Cell = str | int

LEAST_OVERLAP_UNREMARKED = 0.05


def align(
    adata1: AnnData,
    adata2: AnnData | None = None,
    *,
    batch_key: str | None = None,
    reference: str | None = None,
    use_rep: Keys = None,
    joint_rep: Keys = None,
    shared_features: bool = True,
    layer: Keys = None,
    n_pcs: int | None = None,
    n_neighbors: int | None = None,
    downsample: Literal["geosketch", "mapper"] | None = "geosketch",
    n_landmarks: int | None = None,
    landmarks: Any = None,
    geodesics: Keys = None,
    rho: float | Literal["auto"] = "auto",
    labels: Keys = None,
    pairs: Sequence[tuple[Cell, Cell]] | None = None,
    roots: Sequence[Cell] | None = None,
    solution: int = 0,
    key_added: str = "sgw",
    rng: int | np.random.Generator | None = 0,
    copy: bool = False,
) -> tuple[AnnData, AnnData] | AnnData | None:
    """Find which cells of two data sets correspond, and which have no counterpart.

    Features that the objects share are used if there are any; otherwise the shapes of the two data sets
    decide. Where an argument takes a key, it also takes a list with one key a side.

    Parameters
    ----------
    adata1, adata2
        The data sets. `.X` may hold log-normalised values or counts, in memory, backed or as a Dask array.
    batch_key
        Align the batches of `adata1`, named by this column of `.obs`, instead of two objects.
    reference
        The batch that each other batch is aligned with. By default the first category.
    use_rep
        Align by geometry alone, on this key of `.obsm`, or `"X"`. The sides may differ in dimension.
    joint_rep
        A key of `.obsm` that holds both sides in one space, such as Harmony's or scVI's, to use in
        place of shared features.
    shared_features
        `False` aligns each side's own PCA by geometry alone, even if the sides share features.
    layer
        Read this layer instead of `.X`.
    n_pcs
        The number of principal components (by default 30), or of leading columns of an embedding
        (by default all).
    n_neighbors
        The neighbours of a cell in the graph. By default 50, or a fifth of the cells if that is less.
    downsample
        How landmarks are chosen. `None` makes every cell one, up to 2,000 a side.
    n_landmarks
        The most landmarks a side. By default 150, or half the cells if that is less.
    landmarks
        Your own: a boolean column of `.obs`, or for each object its cells by name, position or mask.
    geodesics
        A key of `.obsm` written by :func:`sgw.pp.geodesics`, to reuse with its landmarks.
    rho
        The most that two matches of landmarks may distort a distance, where the mean distance between two
        cells is about 1. See :func:`rho_path`.
    labels
        A column of `.obs` with labels known on both sides, for all cells or for a few.
    pairs
        Cells known to correspond, as `[(cell1, cell2), ...]`, by name or position.
    roots
        One cell a side at the start of a trajectory, by name or position.
    solution
        Take this runner-up from :func:`sgw.get.solutions`. Keep the other arguments as they were.
    key_added
        The key in `.uns`, and the prefix of the other fields.
    rng
        A seed or generator. The same seed gives the same result.
    copy
        Return aligned copies and leave the objects alone.

    Returns
    -------
    With `copy`, both copies, or the one with `batch_key`; otherwise `None`. Each object gains:

    `.obs["sgw_matched"]`
        Whether the cell has a counterpart.
    `.obs["sgw_mass"]`
        The mass that it carries in the coupling, at most 1/n.
    `.obs["sgw_id"]`
        What recognises the cell after subsetting, sorting or renaming.
    `.obsp["sgw_distances"]`
        The neighbour graph.
    `.obsp["sgw_coupling"]`
        With `batch_key`, the symmetric coupling.
    `.uns["sgw"]`
        The couplings, `params`, `ambiguous` and more: see :doc:`/storage`.

    Warns
    -----
    sgw.AmbiguityWarning
        If a clearly different alignment fits about as well.
    sgw.SgwWarning
        If next to nothing matched, or the input had to be interpreted.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.get.coupling(reference, query).shape == (reference.n_obs, query.n_obs)
    True
    """
    sides = read_sides(adata1, adata2, batch_key, reference)
    objects = {side.argument: side.adata for side in sides}
    _check_destinations(objects, key_added, copy)
    fixed_rho, n_pcs, solution = _check_numbers(rho, n_pcs, solution)
    layouts = read_layouts(sides, downsample, n_landmarks, n_neighbors, landmarks, geodesics)
    known_pairs, classes = read_pairs(sides, pairs, roots), read_classes(sides, labels)
    random = generator(rng)
    sources: dict[str, Any] = {"use_rep": use_rep, "joint_rep": joint_rep, "layer": layer, "n_pcs": n_pcs}

    # Our own threads use the cores; one BLAS thread keeps the result the same for any number of them.
    with threadpool_limits(1, "blas"):
        data = represent(sides, random, shared_features=shared_features, **sources)
        if solution and data.mode != "geometry":
            raise ValueError(f"`solution` is {solution}, but shared features leave only one. Leave it out.")
        aligned = [_lay_out(*own, random) for own in zip(sides, data.points, layouts, strict=True)]
        matches = [
            match(
                (aligned[0].space, other.space),
                _priors(aligned[0], other, known_pairs[index], classes and (classes[0], classes[index + 1])),
                shared=data.mode != "geometry",
                rho=fixed_rho,
                solution=solution,
                rng=random,
            )
            for index, other in enumerate(aligned[1:])
        ]

    keys = sources | {"labels": labels, "batch_key": batch_key, "geodesics": geodesics}
    params = {name: _storable(value) for name, value in keys.items()} | {
        "mode": data.mode,
        "n_shared_features": data.n_shared_features,
        "reference": sides[0].batch,
        "downsample": "given" if layouts[0].cells is not None else str(downsample).lower(),
        "n_known_pairs": sum(map(len, known_pairs)),
        "solution": solution,
        "rng": int(rng) if isinstance(rng, Integral) and rng < 2**63 else None,
    }
    for side, found in zip(sides[1:], matches, strict=True):
        _report(sides[0], side, found, solution, fixed_rho)
    targets = [_copied(adata) if copy else adata for adata in objects.values()]
    _store.write(aligned, targets, _store.build_record(aligned, matches, params), key_added)
    if not copy:
        return None
    return targets[0] if adata2 is None else (targets[0], targets[1])


def _check_destinations(objects: dict[str, AnnData], key_added: str, copy: bool) -> None:
    checks.storage_key(key_added, "key_added")
    for name, adata in objects.items():
        _store.check_key_is_free(adata, key_added, name)
        if not copy:
            checks.writable(adata, name)


def _check_numbers(rho: Any, n_pcs: Any, solution: Any) -> tuple[float | None, int | None, int]:
    if isinstance(rho, str) and rho != "auto":
        raise ValueError(f'`rho` is {rho!r}. Pass "auto" or a positive number.')
    if not isinstance(solution, Integral) or solution < 0:
        raise ValueError(f"`solution` is {solution!r}. Pass 0 for the best, or a row of `sgw.get.solutions`.")
    return (
        None if isinstance(rho, str) else positive(rho, "rho", at_most=np.inf),
        None if n_pcs is None else count(n_pcs, "n_pcs"),
        int(solution),
    )


def _lay_out(side: Side, points: Points, layout: Layout, rng: np.random.Generator) -> _store.Aligned:
    return _store.Aligned(side, points.usable, build_space(points.values, layout.among(points.usable), rng))


def _priors(first: _store.Aligned, second: _store.Aligned, pairs: np.ndarray, classes: Any) -> Priors:
    """Renumber the priors among the cells that have a position."""
    usable = first.usable, second.usable
    if not all(np.isin(cells, own).all() for cells, own in zip(pairs.T, usable, strict=True)):
        raise ValueError("`pairs` or `roots` names a cell that is all zero. Pass another cell.")
    priors = Priors(
        np.column_stack([np.searchsorted(own, cells) for cells, own in zip(pairs.T, usable, strict=True)])
    )
    return replace(priors, classes=(classes[0][usable[0]], classes[1][usable[1]])) if classes else priors


def _storable(value: Any) -> Any:
    return [str(key or "") for key in value] if isinstance(value, list | tuple) else value


def _copied(adata: AnnData) -> AnnData:
    with _store.quietly():
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()


def _report(first: Side, second: Side, found: Match, solution: int, fixed_rho: float | None) -> None:
    """Log the outcome and give its warnings: before anything is written, as a warning may be an error."""
    overlap = [(found.cells.coupling.getnnz(axis=axis) > 0).mean() for axis in (1, 0)]
    outcome = f"{overlap[0]:.0%} of {first.title} and {overlap[1]:.0%} of {second.title} have a counterpart"
    info(f"{outcome} (rho = {found.rho:.2g})")
    if max(overlap) < LEAST_OVERLAP_UNREMARKED:
        cure = (
            "They seem to share no population. If they should, pass `labels` or `pairs` for a few known "
            "cells, or a batch-corrected `joint_rep`."
            if fixed_rho is None
            else f'`rho` = {fixed_rho:g} may be too small: raise it, pass "auto", or see `sgw.tl.rho_path`.'
        )
        warn(f"Next to nothing matched: {outcome}. {cure}")
    elif found.is_unverified:
        warn(
            f"{first.title} and {second.title} each look like a single population, so a batch effect cannot "
            "be told from a difference in cell type. They were matched; check that they are the same type."
        )
    if found.solutions is not None and solution == 0 and found.solutions.is_ambiguous(0):
        warn(
            f"The alignment of {first.title} and {second.title} is ambiguous: a clearly different one has "
            f"only {found.solutions.loss_ratios[1]:.2f} times its loss, so confidences are lowered. Settle "
            "it with `roots`, `pairs` or `labels`, or see `sgw.get.solutions` and take another with "
            "`solution=1`.",
            AmbiguityWarning,
        )
