"""Two simulated samples of one branching differentiation.

    counts ~ Poisson(depth * softmax(side's baseline + time spent on each branch @ programmes + noise))

A branch's programme is a random vector over the genes.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw._input.scalars import generator, non_negative_number, positive, positive_integer
from sgw._runtime.chunks import spans


class Branch(NamedTuple):
    """A stretch of pseudotime, which leaves its parent at `start`."""

    name: str
    parent: int | None
    start: float
    end: float
    colour: str


# No two arms are equally long, so no symmetry maps the tree onto itself. Parents come before children.
TREE = (
    Branch("progenitor", None, 0.0, 0.35, "#0072b2"),
    Branch("precursor", 0, 0.35, 0.65, "#56b4e9"),
    Branch("long fate", 1, 0.65, 1.0, "#009e73"),
    Branch("short fate", 0, 0.35, 0.55, "#e69f00"),
    Branch("first only", 1, 0.65, 0.9, "#cc79a7"),
    Branch("second only", 0, 0.15, 0.45, "#d55e00"),
)
N_SHARED = 4  # then one branch for each side
STARTS, ENDS = np.array([[branch.start, branch.end] for branch in TREE]).T

DRIFT = 4.0  # the spread over genes of the change in log expression, for a unit of pseudotime
COMMITMENT = 0.1  # the least pseudotime between a cell without a counterpart and the shared tree
CELL_NOISE = 0.2  # the standard deviation of a log rate
DEPTH_NOISE = 0.25  # that of a cell's log depth
COUNTS_PER_GENE = 5.0  # on average, at the median depth
ENTRIES_PER_CHUNK = 2**21


def branching_trajectory(
    n_cells: int = 1000,
    n_genes: int = 200,
    *,
    overlap: float = 0.8,
    batch_effect: float = 0.3,
    rng: int | np.random.Generator | None = 0,
) -> tuple[AnnData, AnnData]:
    """Simulate counts of two independent samples from one asymmetric tree.

    Both have `"progenitor"` cells, which become a `"short fate"` or, through a `"precursor"`, a
    `"long fate"`. Unless `overlap` is 1, each also has a branch of its own, `"first only"` or
    `"second only"`. Its first 0.1 of pseudotime has no cells, since these would be as good as shared.

    Parameters
    ----------
    n_cells
        The number of cells on each side.
    n_genes
        The number of genes, which the sides share.
    overlap
        The share of each side's cells that lie on the shared branches, in (0, 1].
    batch_effect
        The standard deviation over genes of the log fold change between the sides.
    rng
        A seed or generator.

    Returns
    -------
    Two objects. Each has counts in `.X`, as a float32 CSR matrix, and the truth:

    `.obs["cell_type"]`
        The branch. Colours are in `.uns["cell_type_colors"]`.
    `.obs["pseudotime"]`
        From 0 at the root to 1 at the end of the long fate.
    `.obs["has_counterpart"]`
        Whether the other side has the cell's branch.

    Examples
    --------
    >>> import sgw
    >>> adata1, adata2 = sgw.datasets.branching_trajectory(200, 50, overlap=0.75)
    >>> adata1.shape, float(adata2.obs["has_counterpart"].mean())
    ((200, 50), 0.75)
    """
    n_cells, n_genes = positive_integer(n_cells, "n_cells"), positive_integer(n_genes, "n_genes")
    n_shared = round(positive(overlap, "overlap", at_most=1) * n_cells)
    batch_effect = non_negative_number(batch_effect, "batch_effect")
    random = generator(rng)
    baseline, shift = random.normal(size=(2, n_genes))
    programmes = DRIFT * random.normal(size=(len(TREE), n_genes))
    samples = []
    for side, sign in enumerate((-0.5, 0.5)):
        branches, times = _place_cells(n_cells, n_shared, N_SHARED + side, random)
        side_baseline = baseline + sign * batch_effect * shift
        counts = _counts(_progress(branches, times), programmes, side_baseline, random)
        samples.append(_annotated(counts, branches, times, side))
    return samples[0], samples[1]


def _place_cells(
    n_cells: int, n_shared: int, unshared_branch: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's branch and pseudotime, in random order. The shared tree is evenly dense."""
    lengths = (ENDS - STARTS)[:N_SHARED]
    branches = np.full(n_cells, unshared_branch)
    branches[:n_shared] = random.choice(N_SHARED, n_shared, p=lengths / lengths.sum())
    random.shuffle(branches)
    earliest = STARTS[branches] + COMMITMENT * (branches >= N_SHARED)
    return branches, random.uniform(earliest, ENDS[branches])


def _progress(branches: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return how long each cell has spent on each branch of its lineage."""
    spent = np.zeros((len(times), len(TREE)))
    spent[np.arange(len(times)), branches] = times - STARTS[branches]
    reached = branches[:, None] == np.arange(len(TREE))
    for index, branch in reversed(list(enumerate(TREE))):
        if branch.parent is not None:
            spent[reached[:, index], branch.parent] = branch.start - STARTS[branch.parent]
            reached[:, branch.parent] |= reached[:, index]
    return spent


def _counts(
    progress: np.ndarray, programmes: np.ndarray, baseline: np.ndarray, random: np.random.Generator
) -> sparse.csr_matrix:
    """Draw Poisson counts around log-normal rates, never holding all cells densely."""
    n_genes = len(baseline)
    chunks = []
    for span in spans(len(progress), max(ENTRIES_PER_CHUNK // n_genes, 1)):
        log_rates = baseline + progress[span] @ programmes
        log_rates += CELL_NOISE * random.standard_normal(log_rates.shape)
        rates = np.exp(log_rates - log_rates.max(axis=1, keepdims=True))
        depths = COUNTS_PER_GENE * n_genes * random.lognormal(0, DEPTH_NOISE, (len(rates), 1))
        rates *= depths / rates.sum(axis=1, keepdims=True)
        chunks.append(sparse.csr_matrix(random.poisson(rates).astype(np.float32)))
    return sparse.vstack(chunks, format="csr")


def _annotated(counts: sparse.csr_matrix, branches: np.ndarray, times: np.ndarray, side: int) -> AnnData:
    present, codes = np.unique(branches, return_inverse=True)
    obs = {
        "cell_type": pd.Categorical.from_codes(codes, [TREE[index].name for index in present]),
        "pseudotime": times,
        "has_counterpart": branches < N_SHARED,
    }
    return AnnData(
        counts,
        pd.DataFrame(obs, [f"sample{side + 1}_cell{index}" for index in range(len(times))]),
        pd.DataFrame(index=[f"gene{index}" for index in range(counts.shape[1])]),
        uns={"cell_type_colors": np.array([TREE[index].colour for index in present])},
    )
