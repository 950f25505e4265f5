"""Find which cells correspond, and which have no counterpart."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from sgw._input import checks
from sgw._input.cells import Cell, Landmarks
from sgw._input.checks import Keys
from sgw._input.sides import Queries
from sgw._runtime.progress import reporting
from sgw._workflows.alignment import align_objects
from sgw._workflows.options import LinkTable, Options


@reporting("Reading the data")
def align(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    batch_key: str | None = None,
    reference: str | None = None,
    use_rep: Keys = None,
    joint_rep: Keys = None,
    shared_features: bool = True,
    links: LinkTable | None = None,
    spatial_key: Keys = None,
    free_scale: bool = False,
    layer: Keys = None,
    use_raw: bool | None = None,
    gene_symbols: Keys = None,
    n_pcs: int | None = None,
    n_neighbors: int | None = None,
    downsample: Literal["geosketch", "mapper"] | None = "geosketch",
    n_landmarks: int | None = None,
    landmarks: Landmarks | None = None,
    geodesics: Keys = None,
    search: Literal["mass", "gvc"] = "mass",
    overlap: Literal["auto", "full"] = "auto",
    max_novelty: float = 0.5,
    rho: float | Literal["auto"] = "auto",
    labels: Keys = None,
    missing_labels: str | float | Sequence[str | float] | None = None,
    pairs: Sequence[tuple[Cell, Cell]] | None = None,
    roots: Sequence[Cell] | None = None,
    solution: int = 0,
    key_added: str = "sgw",
    rng: int | np.random.Generator | None = 0,
    copy: bool = False,
) -> tuple[AnnData, Any] | AnnData | None:
    """Find which cells of two data sets correspond, and which have no counterpart.

    Features that the objects share are used if there are any, and each side's own too if those are few or
    have another scale on each side, as gene activity has. Otherwise the shapes of the two data sets decide.
    Where an argument takes a key, it also takes a list with one key a side. Most calls need no more than the
    first group of arguments.

    Parameters
    ----------
    adata1, adata2
        **What to align.** `.X` may hold counts or normalised values, in memory, backed or as a Dask array.
        `adata2` may be a list or a dictionary of queries, which are each mapped onto `adata1`. If that was
        prepared by :func:`sgw.pp.prepare_reference`, so is a single query. See :doc:`/atlas`.
    batch_key
        A column of `.obs`. With `adata2`, it names that query's samples, which are mapped one by one.
        Without, each batch of `adata1` is matched with all the others: see :doc:`/batches`.
    reference
        Match each batch with this one alone. Where batches share no space, as by geometry, `links` or
        coordinates, the default is the first category.
    max_novelty
        Leave a cell unmatched if its `sgw_novelty` is this high. 0.25 leaves out the uncertain cells too, and
        1 next to none. See :doc:`/verdicts`.

    layer
        **Which values to read.** This layer instead of `.X`.
    use_raw
        `True` reads `.raw`, and `False` reads `.X`. By default `.X` is read unless it has been scaled and
        `.raw` or a layer of counts has not.
    gene_symbols
        The column of `.var` that names the features. By default, whichever names match best.
    n_pcs
        The number of principal components (by default 60 of shared features, 30 of a side's own), or of
        leading columns of an embedding (by default all).

    joint_rep
        **Other evidence than shared features.** A key of `.obsm` that holds both sides in one space, such as
        Harmony's or scVI's.
    links
        At least five pairs of features that go together, such as antibodies and their genes, in place of the
        shared names. A DataFrame with two columns of names and, optionally, `"sign"` and `"weight"`; a
        dictionary; or a list of pairs, in which a single name stands for itself on both sides. A feature may
        be in several pairs. A negative sign says that one falls as the other rises. For peaks, see
        :func:`sgw.pp.link_peaks` and :doc:`/chromatin`.
    use_rep
        Take each side's geometry from this key of `.obsm`, or `"X"`. The sides may differ in dimension.
        Without `links`, geometry alone decides.
    shared_features
        `False` aligns each side's own PCA by geometry alone, even if the sides share features.
    spatial_key
        A key of `.obsm` with coordinates in two or three columns: the sides are tissue sections, in any
        pose. The batches of one object are a series, in the order of their categories. See :doc:`/sections`.
    free_scale
        With `spatial_key`, find the factor between the sides' units, instead of taking them as equal.

    labels
        **What you know.** A column of `.obs` with labels known on both sides, for all cells or for a few.
        Labels on one side only are taken as its populations, each matched or left out whole.
    missing_labels
        Values of `labels` that stand for no label, besides the usual ones such as `"Unknown"` and -1.
    pairs
        Cells known to correspond, as `[(cell1, cell2), ...]`, by name or position.
    roots
        One cell a side at the start of its trajectory, by name or position. By geometry alone the two need
        not correspond, so the time courses may be staggered.
    overlap
        `"full"` says that every cell has a counterpart, so that none is left out.

    rho
        **The search.** The most that two matches of landmarks may distort a distance, where the mean distance
        between two cells is about 1; with `spatial_key`, in the first side's units. See :func:`rho_path`.
    search
        How the matches that obey `rho` are chosen. `"mass"` keeps the most of what features or shapes
        propose. `"gvc"` runs the paper's pipeline, with its greedy vertex cover: see :doc:`/method`.
    solution
        Take this runner-up from :func:`sgw.get.solutions`. Keep the other arguments as they were.

    n_landmarks
        **Landmarks, the few points that stand for all cells.** The most a side. With shared features the
        default follows the data; otherwise it is 150, or 100 with `"gvc"`, or half the cells if that is less.
        `labels` on one side only may add one for each label.
    downsample
        How they are chosen. `"geosketch"` is a geometric sketch: that of the `geosketch` package with
        `search="gvc"`, and otherwise our faster version of it. `None` makes every cell one, up to 2,000
        a side.
    landmarks
        Your own: a boolean column of `.obs`, or for each object its cells by name, position or mask.
        With them, or with `geodesics`, `n_landmarks` and `downsample` play no part.
    geodesics
        A key of `.obsm` written by :func:`sgw.pp.geodesics`, to reuse with its landmarks.
    n_neighbors
        The neighbours of a cell in the graph. By default 50, or 15 among batches with no reference, or a
        fifth of the cells if that is less.

    key_added
        **The result.** The key in `.uns`, and the prefix of the other fields.
    rng
        A seed or generator. The same seed gives the same result.
    copy
        Return aligned copies and leave the objects alone.

    Returns
    -------
    With `copy`, copies of what was passed; otherwise `None`. Each object gains these fields, though a
    reference that queries are mapped onto gains :doc:`fewer </atlas>`:

    `.obs["sgw_status"]`
        `"matched"`, `"uncertain"` (matched, but in doubt) or `"new"`.
    `.obs["sgw_population"]`
        The name of its new or uncertain population, as in :func:`sgw.get.unmatched`, or `"none"`.
    `.obs["sgw_matched"]`
        Whether the cell has a counterpart, and so is not `"new"`.
    `.obs["sgw_novelty"]`
        The probability that its population has no counterpart. By geometry or coordinates it is only a
        grade from 0 to 1.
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
        If most of a side is left out, hardly any match is sure, or the input had to be interpreted.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.get.coupling(reference, query).shape == (reference.n_obs, query.n_obs)
    True
    """
    options = Options.read(locals())
    return align_objects(adata1, adata2, reference, options, checks.storage_key(key_added, "key_added"), copy)
