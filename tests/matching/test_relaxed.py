from itertools import permutations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sgw._method.matching.shape.relaxed import RelaxedProblem


def test_relaxed_loss_agrees_with_the_explicit_tensor_at_any_scale():
    rng = np.random.default_rng(0)
    D1, D2 = (cdist(points, points) for points in (rng.random((5, 2)), 40 * rng.random((6, 3))))
    plan = rng.dirichlet(np.ones(30)).reshape(5, 6)
    unit1, unit2 = (np.sqrt(mass @ D**2 @ mass) for mass, D in ((plan.sum(1), D1), (plan.sum(0), D2)))
    tensor = (D1[:, None, :, None] / unit1 - D2[None, :, None, :] / unit2) ** 2
    problem = RelaxedProblem(D1, D2, plan.sum(1), plan.sum(0), np.zeros((5, 6)), epsilon=0.01)
    assert problem.loss(plan[None])[0] == pytest.approx(np.einsum("ijkl,ij,kl", tensor, plan, plan))


def test_chance_is_the_mean_loss_over_all_permutations():
    rng, weights = np.random.default_rng(0), np.full(5, 0.2)
    D1, D2 = (cdist(points, points) for points in rng.random((2, 5, 2)))
    problem = RelaxedProblem(D1, D2, weights, weights, np.zeros((5, 5)), epsilon=0.01)
    plans = np.eye(5)[list(permutations(range(5)))] / 5
    # A permutation never splits a point, as independent draws do for one pair in five.
    assert 2 - problem.chance(plans[:1])[0] == pytest.approx((2 - problem.loss(plans).mean()) * 4 / 5)
    assert problem.floor(plans) == pytest.approx(0, abs=1e-9)
