"""Do a reference's share of the work: one frame for all its cells, and the cells that stand for them."""

from typing import Any

import numpy as np

from sgw._input.features import Features, choose_features
from sgw._input.matrix import Matrix
from sgw._input.sides import Side
from sgw._method.batches.joint import drawn_to_matches
from sgw._method.batches.reference import Reference
from sgw._method.embedding.points import embed
from sgw._method.geometry.layout import Layout
from sgw._method.geometry.neighbors import nearest
from sgw._method.geometry.space import Space, build_space
from sgw._method.geometry.turns import random_ranks
from sgw._method.matching.shape.sketch import grouped
from sgw._runtime.progress import stage
from sgw._settings import Settings
from sgw._workflows.batches import Batches, embedded_rows
from sgw._workflows.request import Options

N_KEPT = 8_000  # cells, if there are as many; more made the labels no better
N_POPULATIONS = 40  # in each of which a batch has its own offset


def prepare(
    whole: Side, batches: list[Side], options: Options, rng: np.random.Generator
) -> tuple[Reference, np.ndarray]:
    """Return the reference with its cells numbered by row, and the frame: their joint embedding.

    The frame's last column is 0. It is there to lift what the reference lacks.
    """
    settings = options.settings
    if len(batches) > 1:
        found = Batches.aligned(batches, options, rng)
        found.report()
        embedding, drawn, numbers = found.embedding, found.joint(), np.where(found.held, -1, found.order)
        points, joint = np.vstack(found.merged), np.vstack(found.components)
        del found
    else:
        embedding = embed(batches, options.sources, settings, rng, shared_features=True, purpose="merging")
        drawn, numbers = [], np.zeros(1, int)
        points, joint = embedding.points[0], (embedding.components or embedding.points)[0]
    rows, codes = embedded_rows(embedding), np.repeat(numbers, list(map(len, embedding.points)))
    del embedding
    stage("Choosing the cells to keep")
    space = build_space(points, Layout(style="adaptive"), settings, rng)
    kept = _kept(space, settings, rng)
    kept = kept[np.argsort(rows[kept])]

    frame = np.zeros((len(whole.rows), joint.shape[1] + 1), np.float32)
    hosts = np.full(len(whole.rows), -1, np.int32)
    frame[rows, :-1] = np.vstack(drawn or [drawn_to_matches(joint, space, [], [])])
    hosts[rows] = nearest(points[space.sample], points[kept], 1)[0][space.neighbors[:, 0], 0]
    hosts[rows[kept]] = np.arange(len(kept))
    populations = grouped(space, N_POPULATIONS, rng).argmax(axis=0)[space.members[kept]]
    return Reference(rows[kept], _rounded(joint[kept]), codes[kept], populations, hosts), frame


def _kept(space: Space, settings: Settings, rng: np.random.Generator) -> np.ndarray:
    """Choose a dozen cells of every landmark, and then cells at random, from the space's sample first."""
    ranks = random_ranks(space.members, rng)
    turns = np.full(len(ranks), 2.0)  # the lowest go first
    turns[space.sample] = 1
    turns[ranks < settings.smallest_population] = 0
    return np.argsort(turns + rng.random(len(turns)))[:N_KEPT]


def _rounded(points: np.ndarray) -> np.ndarray:
    """Keep three digits, which is far below the noise, so that a file of them packs to half its size."""
    return points.astype(np.float16).astype(np.float32)


def source_of(side: Side, arguments: Any) -> Features | Matrix:
    """Return the embedding or the features that a reference is made from."""
    if (key := arguments.get("joint_rep")) is not None:
        return Matrix.of_embedding(side, key, "joint_rep")
    return choose_features([side], [None], [arguments.get("layer")], arguments.get("use_raw"))[0]
