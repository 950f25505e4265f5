"""Simulated sections of one layered tissue.

    counts ~ Poisson(COUNTS_PER_GENE * exp(SIGNAL_SCALE * (layer's programme + patches) + section's baseline))

A programme is a random vector over the genes. Each patch is a programme times a smooth random field, made of
a few cosine waves (random Fourier features).
"""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.stats import ortho_group

from sgw._input.scalars import generator, non_negative_number, positive, positive_integer
from sgw._runtime.chunks import spans

WIDTH = 3_000.0  # of a section, in microns
LAYERS = {"L1": "#0072b2", "L2": "#56b4e9", "L3": "#009e73", "L4": "#e69f00", "L5": "#cc79a7"}
N_PATCHES = 12
WAVES_PER_PATCH = 6
WAVE_NUMBER = 8.0  # its standard deviation along each axis, in radians over a section's width
SIGNAL_SCALE = 0.7  # of the programmes, on the log scale
BATCH_EFFECT = 0.3  # the standard deviation of a section's baseline over the genes
COUNTS_PER_GENE = 2.0
ENTRIES_PER_CHUNK = 2**21


def tissue_sections(
    n_cells: int = 2000,
    n_genes: int = 60,
    *,
    n_sections: int = 2,
    n_dimensions: int = 2,
    overlap: float = 0.7,
    stretch: float = 0.05,
    patchiness: float = 0.5,
    rng: int | np.random.Generator | None = 0,
) -> tuple[AnnData, ...]:
    """Simulate counts in square sections, 3 mm wide, that follow each other along the layers of a tissue.

    Each has its own batch effect. All but the first are stretched, turned, shifted and perhaps mirrored.

    Parameters
    ----------
    n_cells, n_genes
        The size of each section.
    n_sections
        How many there are.
    n_dimensions
        2, or 3 for cubes.
    overlap
        The share of a section that the next one covers, in (0, 1].
    stretch
        About the most by which a section's lengths change, as a share.
    patchiness
        How much the tissue varies along its layers, against across them. At 0, sections can slide.
    rng
        A seed or generator.

    Returns
    -------
    The sections. Each has counts in `.X`, coordinates in microns in `.obsm["spatial"]`, and the truth:

    `.obs["layer"]`
        Colours are in `.uns["layer_colors"]`.
    `.obsm["true_spatial"]`
        The cell's place in the tissue, in the frame of the first section.
    `.obs["has_counterpart"]`
        Whether the first section covers that place or, for a cell of the first, the second does.

    Examples
    --------
    >>> import sgw
    >>> first, second = sgw.datasets.tissue_sections(1000, overlap=0.6)
    >>> round(float(second.obs["has_counterpart"].mean()), 1)
    0.6
    """
    n_cells, n_genes = positive_integer(n_cells, "n_cells"), positive_integer(n_genes, "n_genes")
    random = generator(rng)
    if positive_integer(n_dimensions, "n_dimensions") not in (2, 3):
        raise ValueError(f"`n_dimensions` is {n_dimensions}. Pass 2 or 3.")
    step = 1 - positive(overlap, "overlap", at_most=1)  # from one section to the next, in widths
    stretch = non_negative_number(stretch, "stretch")
    programmes = random.normal(size=(len(LAYERS) + N_PATCHES, n_genes))
    programmes[len(LAYERS) :] *= non_negative_number(patchiness, "patchiness") / np.sqrt(N_PATCHES)
    waves = WAVE_NUMBER * random.normal(size=(n_dimensions, N_PATCHES * WAVES_PER_PATCH))
    phases = random.uniform(0, 2 * np.pi, waves.shape[1])
    sections = []
    for index in range(positive_integer(n_sections, "n_sections")):
        coords = random.random((n_cells, n_dimensions)) + index * step * np.eye(n_dimensions)[0]
        depths = coords[:, 1] + 0.1 * patchiness * np.sin(5 * coords[:, 0])
        layers = (depths * len(LAYERS)).astype(int).clip(0, len(LAYERS) - 1)
        baseline = BATCH_EFFECT * random.normal(size=n_genes)
        chunks = []
        for span in spans(n_cells, ENTRIES_PER_CHUNK // max(n_genes, waves.shape[1]) + 1):
            patches = (
                np.cos(coords[span] @ waves + phases).reshape(-1, N_PATCHES, WAVES_PER_PATCH).sum(axis=2)
            )
            logs = programmes[layers[span]] + patches @ programmes[len(LAYERS) :] / np.sqrt(
                WAVES_PER_PATCH / 2
            )
            chunks.append(_poisson_counts(COUNTS_PER_GENE * np.exp(SIGNAL_SCALE * logs + baseline), random))
        obs = {
            "layer": pd.Categorical.from_codes(layers, list(LAYERS)),
            "has_counterpart": coords[:, 0] < 1 if index else coords[:, 0] > step,
        }
        sections.append(
            AnnData(
                sparse.vstack(chunks, "csr"),
                pd.DataFrame(obs, [f"section{index + 1}_{cell}" for cell in range(n_cells)]),
                pd.DataFrame(index=[f"gene{gene}" for gene in range(n_genes)]),
                uns={"layer_colors": np.array(list(LAYERS.values()))},
                obsm={
                    "spatial": WIDTH * (_stretch_and_move(coords, stretch, random) if index else coords),
                    "true_spatial": WIDTH * coords,
                },
            )
        )
    return tuple(sections)


def _poisson_counts(rates: np.ndarray, rng: np.random.Generator) -> sparse.csr_matrix:
    return sparse.csr_matrix(rng.poisson(rates), dtype=np.float32)


def _stretch_and_move(coords: np.ndarray, stretch: float, rng: np.random.Generator) -> np.ndarray:
    """Stretch a section along some axes and shrink it along others, in one wave, and give it any pose."""
    axes, rotation = ortho_group.rvs(coords.shape[1], 2, random_state=rng)
    along = (coords - coords.mean(axis=0)) @ axes
    along += stretch * np.sin(2 * along) / 2 * (-1) ** np.arange(coords.shape[1])
    return along @ rotation + rng.normal(size=coords.shape[1])
