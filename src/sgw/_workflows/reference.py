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
from sgw._method.geometry.priorities import random_ranks
from sgw._method.geometry.space import Space, build_space
from sgw._method.matching.shape.coarse import grouped
from sgw._runtime.progress import stage
from sgw._settings import Settings
from sgw._workflows.batches import Batches, embedded_rows
from sgw._workflows.options import Options

N_KEPT = 8_000  # cells, if there are as many; more made the labels no better
N_POPULATIONS = 40  # in each of which a batch has its own offset


def prepare(
    whole: Side, sides: list[Side], options: Options, rng: np.random.Generator
) -> tuple[Reference, np.ndarray]:
    """Return the reference with its cells numbered by row, and the frame: their joint embedding.

    `sides` are its batches. The frame's last column is 0. It is there to lift what the reference lacks.
    """
    settings = options.settings
    if len(sides) > 1:
        batches = Batches.aligned(sides, options, rng)
        batches.report()
        embedding = batches.embedding
        joint = batches.joint()
        batch_numbers = np.where(batches.stays_apart, -1, batches.order)
        points, components = np.vstack(batches.merged), np.vstack(batches.components)
        del batches
    else:
        embedding = embed(sides, options.sources, settings, rng, shared_features=True, purpose="merging")
        joint = []
        batch_numbers = np.zeros(1, int)
        points, components = embedding.points[0], (embedding.components or embedding.points)[0]
    rows = embedded_rows(embedding)
    batch_codes = np.repeat(batch_numbers, list(map(len, embedding.points)))
    del embedding

    stage("Choosing the cells to keep")
    space = build_space(points, Layout(style="adaptive"), settings, rng)
    kept = _cells_to_keep(space, settings, rng)
    kept = kept[np.argsort(rows[kept])]
    frame = np.zeros((len(whole.rows), components.shape[1] + 1), np.float32)
    frame[rows, :-1] = np.vstack(joint or [drawn_to_matches(components, space, [], [])])
    # A cell's host is the kept cell that stands for it: the one nearest to its nearest sampled cell.
    hosts_of_sample = nearest(points[space.subsample], points[kept], 1)[0][:, 0]
    hosts = np.full(len(whole.rows), -1, np.int32)
    hosts[rows] = hosts_of_sample[space.neighbors[:, 0]]
    hosts[rows[kept]] = np.arange(len(kept))
    populations = grouped(space, N_POPULATIONS, rng).argmax(axis=0)[space.landmark_of_cell[kept]]
    return Reference(rows[kept], _rounded(components[kept]), batch_codes[kept], populations, hosts), frame


def _cells_to_keep(space: Space, settings: Settings, rng: np.random.Generator) -> np.ndarray:
    """Choose a dozen cells of every landmark, and then cells at random, from the space's sample first."""
    ranks = random_ranks(space.landmark_of_cell, rng)
    priorities = np.full(len(ranks), 2.0)  # the lowest go first
    priorities[space.subsample] = 1
    priorities[ranks < settings.smallest_population] = 0
    return np.argsort(priorities + rng.random(len(priorities)))[:N_KEPT]


def _rounded(points: np.ndarray) -> np.ndarray:
    """Keep three digits, which is far below the noise, so that a file of them packs to half its size."""
    return points.astype(np.float16).astype(np.float32)


def source_of(side: Side, arguments: Any) -> Features | Matrix:
    """Return the embedding or the features that a reference is made from."""
    if (key := arguments.get("joint_rep")) is not None:
        return Matrix.of_embedding(side, key, "joint_rep")
    return choose_features([side], [None], [arguments.get("layer")], arguments.get("use_raw"))[0]
