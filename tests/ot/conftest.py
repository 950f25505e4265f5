from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist


class Exact:
    """Slow, explicit answers that share no code with the solver."""

    @staticmethod
    def gaps(D1, D2):
        """The tensor D1[i, k] - D2[j, l], indexed [i, j, k, l]."""
        return D1[:, None, :, None] - D2[None, :, None, :]

    @classmethod
    def conflicts(cls, D1, D2, rho):
        """The conflict graph over flattened pairs."""
        return np.abs(cls.gaps(D1, D2)).reshape(len(D1) * len(D2), -1) > rho

    @staticmethod
    def marginal_matrix(mask):
        rows, columns = np.nonzero(mask)
        return np.vstack([np.eye(mask.shape[0])[:, rows], np.eye(mask.shape[1])[:, columns]])

    @classmethod
    def linear_program(cls, cost, a, b):
        """The plan of least cost under the marginal bounds."""
        mask, plan = np.isfinite(cost), np.zeros(cost.shape)
        plan[mask] = linprog(cost[mask], A_ub=cls.marginal_matrix(mask), b_ub=np.append(a, b)).x
        return plan

    @classmethod
    def max_flow(cls, mask, a, b):
        return cls.linear_program(np.where(mask, -1.0, np.inf), a, b).sum()

    @staticmethod
    def assert_feasible(plan, a, b):
        assert np.isfinite(plan).all()
        assert (plan >= 0).all()
        assert (plan.sum(axis=1) <= a).all()
        assert (plan.sum(axis=0) <= b).all()

    @classmethod
    def assert_maximal_support(cls, support, D1, D2, rho, allowed=True):
        """The pairs that fit the support are exactly the support."""
        fits = ~cls.conflicts(D1, D2, rho)[support.ravel()].any(axis=0)
        np.testing.assert_array_equal(support, fits.reshape(support.shape) & allowed)


@pytest.fixture(scope="session")
def exact():
    return Exact


@pytest.fixture
def spaces():
    """Make two unrelated point clouds' distances, and uneven masses."""

    def make(n, m, seed=0):
        rng = np.random.default_rng(seed)
        x, y = rng.random((n, 2)), rng.random((m, 3))
        return cdist(x, x), cdist(y, y), rng.dirichlet(np.full(n, 5)), rng.dirichlet(np.full(m, 5))

    return make


@pytest.fixture(scope="session")
def octopus():
    path = Path(__file__).parents[3] / "shared" / "data" / "octopus.npz"
    if not path.exists():
        pytest.skip("the paper's octopus surfaces are not in ../shared/data")
    with np.load(path) as arrays:
        return dict(arrays)
