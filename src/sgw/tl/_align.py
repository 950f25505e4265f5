"""Find which cells correspond, and which have no counterpart."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._blas import one_blas_thread
from sgw._input import checks
from sgw._input.cells import read_layouts
from sgw._input.objects import copied
from sgw._input.sides import Side, read_sides
from sgw._scalars import count, generator
from sgw._settings import DEFAULTS, Settings
from sgw.embedding.points import Sources, embed
from sgw.embedding.result import Embedding
from sgw.geometry.space import Space, build_space
from sgw.matching.cover import CoverEvidence
from sgw.matching.evidence import Evidence
from sgw.matching.features import FeatureEvidence
from sgw.matching.inference import with_inferred_labels
from sgw.matching.linked import LinkEvidence
from sgw.matching.loop import Match, match
from sgw.matching.priors import hints_from
from sgw.matching.shape.evidence import ShapeEvidence
from sgw.tl._report import report
from sgw.tl._request import Request

Keys = str | Sequence[str | None] | None
Cell = str | int


def align(
    adata1: AnnData,
    adata2: AnnData | None = None,
    *,
    batch_key: str | None = None,
    reference: str | None = None,
    use_rep: Keys = None,
    joint_rep: Keys = None,
    shared_features: bool = True,
    links: Any = None,
    layer: Keys = None,
    use_raw: bool | None = None,
    gene_symbols: Keys = None,
    n_pcs: int | None = None,
    n_neighbors: int | None = None,
    downsample: Literal["geosketch", "mapper"] | None = "geosketch",
    n_landmarks: int | None = None,
    landmarks: Any = None,
    geodesics: Keys = None,
    search: Literal["mass", "gvc"] = "mass",
    overlap: Literal["auto", "full"] = "auto",
    rho: float | Literal["auto"] = "auto",
    labels: Keys = None,
    missing_labels: str | float | Sequence[str | float] | None = None,
    pairs: Sequence[tuple[Cell, Cell]] | None = None,
    roots: Sequence[Cell] | None = None,
    solution: int = 0,
    key_added: str = "sgw",
    rng: int | np.random.Generator | None = 0,
    copy: bool = False,
    _settings: Settings = DEFAULTS,
) -> tuple[AnnData, AnnData] | AnnData | None:
    """Find which cells of two data sets correspond, and which have no counterpart.

    Features that the objects share are used if there are any, and each side's own too if those are few;
    otherwise the shapes of the two data sets decide. Where an argument takes a key, it also
    takes a list with one key a side.

    Parameters
    ----------
    adata1, adata2
        The data sets. `.X` may hold counts or normalised values, in memory, backed or as a Dask array.
    batch_key
        Align the batches of `adata1`, named by this column of `.obs`, instead of two objects.
    reference
        The batch that each other batch is aligned with. By default the first category.
    use_rep
        Take each side's geometry from this key of `.obsm`, or `"X"`. The sides may differ in dimension.
        Without `links`, geometry alone decides.
    joint_rep
        A key of `.obsm` that holds both sides in one space, such as Harmony's or scVI's, to use in
        place of shared features.
    shared_features
        `False` aligns each side's own PCA by geometry alone, even if the sides share features.
    links
        At least five pairs of features that go together, such as antibodies and their genes, in place of the
        shared names. A DataFrame with two columns of names and, optionally, `"sign"` and `"weight"`; a
        dictionary; or a list of pairs, in which a single name stands for itself on both sides. A feature may
        be in several pairs. A negative sign says that one falls as the other rises.
    layer
        Read this layer instead of `.X`.
    use_raw
        `True` reads `.raw`, and `False` reads `.X`. By default `.X` is read unless it has been scaled and
        `.raw` or a layer of counts has not.
    gene_symbols
        The column of `.var` that names the features. By default, whichever names match best.
    n_pcs
        The number of principal components (by default 60 of shared features, 30 of a side's own), or of
        leading columns of an embedding (by default all).
    n_neighbors
        The neighbours of a cell in the graph. By default 50, or a fifth of the cells if that is less.
    downsample
        How landmarks are chosen. `None` makes every cell one, up to 2,000 a side.
    n_landmarks
        The most landmarks a side. With shared features the default follows the data; otherwise it is 150,
        or 100 with `"gvc"`, or half the cells if that is less.
    landmarks
        Your own: a boolean column of `.obs`, or for each object its cells by name, position or mask.
    geodesics
        A key of `.obsm` written by :func:`sgw.pp.geodesics`, to reuse with its landmarks.
    search
        How the matches that obey `rho` are chosen. `"mass"` keeps the most of what features or shapes
        propose. `"gvc"` runs the paper's pipeline, with its greedy vertex cover: see :doc:`/method`.
    overlap
        `"full"` says that every cell has a counterpart, so that none is left out.
    rho
        The most that two matches of landmarks may distort a distance, where the mean distance between two
        cells is about 1. See :func:`rho_path`.
    labels
        A column of `.obs` with labels known on both sides, for all cells or for a few. Labels on one side
        only are taken as its populations, each matched or left out whole.
    missing_labels
        Values of `labels` that stand for no label, besides the usual ones such as `"Unknown"` and -1.
    pairs
        Cells known to correspond, as `[(cell1, cell2), ...]`, by name or position.
    roots
        One cell a side at the start of its trajectory, by name or position. By geometry alone the two need
        not correspond, so the time courses may be staggered.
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
    `.obs["sgw_novelty"]`
        From 0 to 1, how unlike anything on the other side its population is. From 0.5 on it is left out.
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
        If a clearly different alignment fits about as well, or the fit is little better than chance.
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
    objects = _destinations(sides, key_added, copy)
    request = Request.read(sides, search, overlap, rho, solution, (pairs, roots, labels, missing_labels))
    layouts = read_layouts(sides, downsample, n_landmarks, n_neighbors, landmarks, geodesics)
    random, n_pcs = generator(rng), None if n_pcs is None else count(n_pcs, "n_pcs")
    sources = Sources(use_rep, joint_rep, layer, use_raw, gene_symbols, n_pcs)

    with one_blas_thread():
        embedding = embed(sides, sources, _settings, random, shared_features=shared_features, links=links)
        sides, layouts = embedding.sides, request.complete(layouts, embedding)
        spaces = [build_space(*own, _settings, random) for own in zip(embedding.points, layouts, strict=True)]
        matches = [
            _match(embedding, spaces, index, request, _settings, random) for index in range(1, len(sides))
        ]
    for side, found in zip(sides[1:], matches, strict=True):
        report(sides[0], side, found, request, embedding)

    keys = vars(sources) | {
        "missing_labels": checks.listed(missing_labels) or None,
        "labels": labels,
        "batch_key": batch_key,
        "geodesics": geodesics,
    }
    params = {name: _storable(value) for name, value in keys.items()} | {
        "mode": embedding.mode,
        "n_shared_features": embedding.n_shared_features,
        "reference": sides[0].batch,
        "downsample": "given" if layouts[0].cells is not None else str(downsample).lower(),
        "search": search,
        "overlap": overlap,
        "n_known_pairs": sum(map(len, request.pairs)),
        "solution": request.solution,
        "rng": int(rng) if isinstance(rng, Integral) and rng < 2**63 else None,
    }
    with _store.quietly():
        targets = [copied(adata) if copy else adata for adata in objects]
    _store.write(sides, spaces, targets, _store.build_record(sides, spaces, matches, params), key_added)
    if not copy:
        return None
    return targets[0] if adata2 is None else (targets[0], targets[1])


def _match(
    embedding: Embedding,
    spaces: list[Space],
    index: int,
    request: Request,
    settings: Settings,
    rng: np.random.Generator,
) -> Match:
    """Run the loop on the first side and another, with the evidence that they offer."""
    pair, priors = (spaces[0], spaces[index]), request.priors(embedding.sides, index)
    if embedding.mode != "geometry" or request.search == "gvc":
        priors = priors.with_roots_paired()
    # Many shared features say more of a cell than a few labels far from it do.
    if embedding.is_apart and request.search == "mass":
        priors = with_inferred_labels(priors, pair, settings)
    hints, full_overlap = hints_from(priors, *pair, settings), request.full_overlap
    features: FeatureEvidence | None = None
    if embedding.linked is not None:
        features = LinkEvidence.of_links(
            pair, (embedding.linked[0], embedding.linked[index]), hints, settings, full_overlap
        )
    elif embedding.mode != "geometry":
        features = FeatureEvidence.of(pair, hints, settings, full_overlap)
    evidence: Evidence
    if request.search == "gvc":
        units = embedding.units[0], embedding.units[index]
        evidence = CoverEvidence(pair, units, hints, priors.pairs, features, request.rho, settings)
    else:
        evidence = features or ShapeEvidence(pair, hints, settings, full_overlap, request.solution, rng)
    return match(pair, evidence, priors, settings, rho=request.rho, full_overlap=full_overlap)


def _destinations(sides: list[Side], key_added: str, copy: bool) -> list[AnnData]:
    """Return the objects, once it is sure that they can take the result."""
    checks.storage_key(key_added, "key_added")
    objects = {side.argument: side.adata for side in sides}
    for name, adata in objects.items():
        _store.check_key_is_free(adata, key_added, name)
        if not copy:
            checks.writable(adata, name)
    return list(objects.values())


def _storable(value: Any) -> Any:
    return ["" if key is None else str(key) for key in value] if isinstance(value, list | tuple) else value
