"""Do a reference's share of the work: one frame for all its cells, and the cells that stand for them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sgw._input.sides import Side
from sgw._method.batches.merging import merged
from sgw._method.embedding.points import Sources, embed
from sgw._method.geometry.layout import Layout
from sgw._method.geometry.neighbors import nearest
from sgw._method.geometry.space import build_space
from sgw._method.matching.shape.sketch import grouped
from sgw._runtime.progress import stage
from sgw._settings import Settings

FEWEST_KEPT = 12_000  # cells, if there are as many; those that rare populations need come first
N_POPULATIONS = 40  # in each of which a batch has its own offset
DENOISING = 0.85  # of the way to the neighbours' mean; noise alone would mix populations that lie close


@dataclass(frozen=True)
class Reference:
    """Cells are numbered by their ids, which follow them through sorting."""

    kept: np.ndarray  # the sorted numbers of the cells that queries are aligned with
    points: np.ndarray  # theirs, in the frame before it was denoised
    batches: np.ndarray  # theirs
    populations: np.ndarray  # theirs, across batches
    hosts: np.ndarray  # for every cell, the position among `kept` of one that is like it
    values: sparse.csr_matrix | None = None  # the kept cells' features, as the object held them


def prepare(
    whole: Side, batches: list[Side], sources: Sources, settings: Settings, rng: np.random.Generator
) -> tuple[Reference, np.ndarray]:
    """Return the reference with its cells numbered by row, and the frame: a denoised point for each cell.

    The frame's last column is 0. It is there to lift what the reference lacks.
    """
    if sources.joint_rep is None and sources.use_rep is None:
        embedding = embed(batches, sources, settings, rng, shared_features=True)
    else:  # one space holds all batches
        embedding = embed(
            batches,
            replace(sources, joint_rep=sources.joint_rep or sources.use_rep, use_rep=None),
            settings,
            rng,
        )
    rows = np.concatenate([side.rows[side.usable] for side in embedding.sides])
    codes = np.repeat(np.arange(len(batches)), [len(own) for own in embedding.points])
    points = merged(embedding.points, settings, rng)
    del embedding
    stage("Choosing the cells to keep")
    space = build_space(points, Layout(style="adaptive"), settings, rng)
    others = rng.permutation(np.delete(np.arange(len(points)), space.sample))
    kept = np.append(space.sample, others[: max(FEWEST_KEPT - len(space.sample), 0)])
    kept = kept[np.argsort(rows[kept])]

    frame, hosts = (
        np.zeros((len(whole.rows), points.shape[1] + 1), np.float32),
        np.full(len(whole.rows), -1, np.int32),
    )
    frame[rows, :-1] = (1 - DENOISING) * points + DENOISING * (space.smoother @ points[space.sample])
    hosts[rows] = np.searchsorted(rows[kept], rows[space.sample])[space.neighbors[:, 0]]
    hosts[rows[kept]] = np.arange(len(kept))
    populations = grouped(space, N_POPULATIONS, rng).argmax(axis=0)[space.members[kept]]
    return Reference(rows[kept], points[kept], codes[kept], populations, hosts), frame


def in_frame(
    reference: np.ndarray,
    pair: list[np.ndarray],
    corrected: np.ndarray | None,
    smoother: sparse.csr_matrix,
    coupling: sparse.csr_matrix,
    certainty: np.ndarray,
) -> np.ndarray:
    """Place a query: a matched cell amid its matches, and another where the reference's own axes put it.

    `reference` and `pair[0]` are the same cells, in the frame and in the space of this pair. `corrected` is
    the query in that space, if it has a place there. `smoother` averages over the query's neighbours.
    """
    masses = coupling.T @ np.ones(len(reference))
    matched = masses > 0
    positions = coupling.T @ reference / np.where(matched, masses, 1)[:, None]
    if corrected is not None:
        centre, mean = pair[0].mean(axis=0), reference.mean(axis=0)
        own = (corrected - centre) @ np.linalg.lstsq(pair[0] - centre, reference - mean, rcond=1e-3)[0] + mean
        positions[~matched] = smoother[~matched] @ own
        positions = DENOISING * positions + (1 - DENOISING) * own
    elif not matched.all():  # it keeps its offset from the nearest matched cell, on whatever axes there are
        offsets, width = pair[1][~matched], min(pair[1].shape[1], reference.shape[1])
        if matched.any():
            hosts = np.flatnonzero(matched)[nearest(offsets, pair[1][matched], 1)[0][:, 0]]
            positions[~matched], offsets = positions[hosts], offsets - pair[1][hosts]
        positions[~matched, :width] += offsets[:, :width]
    lift = np.where(matched, 0 if corrected is None else 1 - certainty, 1)
    return np.column_stack([positions, lift]).astype(np.float32)
