import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sgw.geometry.neighbors import squared_distances
from sgw.geometry.sketch import Sketch
from sgw.matching.anchors import margins
from sgw.matching.relaxed import RelaxedProblem


def sketch(positions):
    n = len(positions)
    return Sketch(n, np.full(n, 1 / n), positions, np.full(n, 0.1), cdist(positions, positions), np.eye(n))


@pytest.mark.parametrize("shift", [0, 1, 50])
def test_a_counterpart_has_margin_one_and_a_stranger_none_whatever_the_batch_effect(shift):
    markers = np.eye(5)
    first, second = sketch(markers[[0, 1, 2]]), sketch(markers[[0, 1, 3]] + shift * markers[4])
    scores = margins(first, second, squared_distances(first.positions, second.positions))
    np.testing.assert_allclose(scores.diagonal(), [1, 1, 0], atol=1e-9)
    assert scores[0, 1] == pytest.approx(-1)


def test_relaxed_loss_agrees_with_the_explicit_tensor_at_any_scale():
    rng = np.random.default_rng(0)
    D1, D2 = (cdist(points, points) for points in (rng.random((5, 2)), 40 * rng.random((6, 3))))
    plan = rng.dirichlet(np.ones(30)).reshape(5, 6)
    unit1, unit2 = (np.sqrt(mass @ D**2 @ mass) for mass, D in ((plan.sum(1), D1), (plan.sum(0), D2)))
    tensor = (D1[:, None, :, None] / unit1 - D2[None, :, None, :] / unit2) ** 2
    problem = RelaxedProblem(D1, D2, plan.sum(1), plan.sum(0), np.zeros((5, 6)))
    assert problem.loss(plan[None])[0] == pytest.approx(np.einsum("ijkl,ij,kl", tensor, plan, plan))
