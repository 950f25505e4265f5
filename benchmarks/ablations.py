"""Each ingredient of `align`, and how to turn it off."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np


def _mutually_nearest(first, second, squares):
    """Score 1 where each landmark is among the other's five nearest, as MNN methods do."""
    return 1.0 * (
        (squares.argsort(axis=0).argsort(axis=0) < 5) & (squares.argsort(axis=1).argsort(axis=1) < 5)
    )


def _equal_weights(weights, hints):
    return [np.full(len(own), 1 / len(own)) for own in weights]


# A name with a dot is patched inside the package; any other is an argument of `align`.
IN_BOTH = {
    "no bound on distortion": {"rho": np.inf},
    "no denoising before recovery": {"geometry.joint.DENOISING": 0},
    "landmarks not settled": {"geometry.landmarks.SETTLING_STEPS": 0},
}
WITH_FEATURES = IN_BOTH | {
    "shared features unused": {"shared_features": False},
    "no correlation or feature weights": {
        "_input.pca.FEWEST_FOR_CORRELATION": np.inf,
        "_input.pca._feature_weights": lambda within, means: np.ones(within.shape[1]),
    },
    "mutual neighbours for margins": {"matching.anchors.margins": _mutually_nearest},
    "no population test of anchors": {
        "matching.anchors.LEAST_POPULATION_MARGIN": -np.inf,
        "matching.anchors.LEAST_MARGIN_AROUND": -np.inf,
    },
    "no second look after centring": {"matching.anchors.LEAST_POPULATIONS": np.inf},
    "one batch effect for all cells": {"geometry.joint.FIELD_WIDTH": 1e6},
    "no side-branch test": {"matching.features.OFFSHOOT_RATIO": np.inf},
    "matches not spread over populations": {"matching.features.N_DIFFUSION_STEPS": 0},
    "equal cell masses": {
        "geometry.recovery._capacities": lambda space, _: np.full(len(space.points), 1 / len(space.points))
    },
}
WITHOUT_FEATURES = IN_BOTH | {
    "no straight-line distance": {"geometry.geodesics.STRAIGHT_SHARE": 0},
    "no graph distance": {"geometry.geodesics.STRAIGHT_SHARE": 1},
    "equal landmark weights": {"matching.level.balanced_weights": _equal_weights},
    "one start": {"matching.shape.N_STARTS": 1},
    "full overlap assumed": {"matching.shape.OVERLAPS": np.ones((1, 2))},
    "no density term": {"matching.level.DENSITY_WEIGHT": 0},
}


@contextmanager
def applied(changes):
    """Patch the package, and yield the arguments for `align`."""
    with ExitStack() as stack:
        for name, value in changes.items():
            if "." in name:
                stack.enter_context(patch(f"sgw.{name}", value))
        yield {name: value for name, value in changes.items() if "." not in name}
