import dataclasses

import numba
import numpy as np
import ot
import pytest
from scipy import sparse
from scipy.special import logsumexp, xlogy

from sgw import ConvergenceWarning
from sgw.ot import supervised_ot


def random_problem(seed=0, n=12, m=15, forbidden=0.7):
    rng = np.random.default_rng(seed)
    cost = np.where(rng.random((n, m)) < forbidden, np.inf, rng.random((n, m)))
    return cost, rng.dirichlet(np.ones(n)), 1.3 * rng.dirichlet(np.ones(m))


def stored(cost):
    rows, columns = np.nonzero(np.isfinite(cost))
    return sparse.coo_array((cost[rows, columns], (rows, columns)), shape=cost.shape)


@pytest.mark.parametrize("gamma", [0.2, 10])
@pytest.mark.parametrize("seed", range(3))
def test_tends_to_the_linear_program(exact, seed, gamma):
    cost, a, b = random_problem(seed)
    best = exact.linear_program(cost - 2 * gamma, a, b)
    plans = [supervised_ot(cost, a, b, epsilon=e, gamma=gamma).coupling for e in (1e-1, 1e-2, 1e-5)]
    errors = [np.abs(plan - best).sum() for plan in plans]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-5


@pytest.mark.parametrize("gamma", [0, 0.1, 1])
def test_matches_the_papers_iteration(gamma):
    cost, a, b = random_problem(forbidden=0.3)
    epsilon, g = 0.2, np.zeros(len(b))
    for _ in range(500):
        f = np.minimum(epsilon * (np.log(a) - logsumexp((g - cost) / epsilon, axis=1)), gamma)
        g = np.minimum(epsilon * (np.log(b) - logsumexp((f[:, None] - cost) / epsilon, axis=0)), gamma)
    result = supervised_ot(cost, a, b, epsilon=epsilon, gamma=gamma, tol=1e-11)
    np.testing.assert_allclose(result.coupling, np.exp((f[:, None] + g - cost) / epsilon), atol=1e-9)


def test_reduces_to_sinkhorn():
    cost, a, b = random_problem(forbidden=0)
    b /= b.sum()
    expected = ot.sinkhorn(a, b, cost, 0.05, stopThr=1e-12)
    np.testing.assert_allclose(supervised_ot(cost, a, b, epsilon=0.05).coupling, expected, atol=1e-7)


def test_reports_the_objective_and_the_mass():
    cost, a, b = random_problem()
    result = supervised_ot(cost, a, b, epsilon=0.05, gamma=0.4)
    plan, finite = result.coupling, np.isfinite(cost)
    entropy, penalty = (xlogy(plan, plan) - plan).sum(), a.sum() + b.sum() - 2 * plan.sum()
    assert result.objective == pytest.approx(cost[finite] @ plan[finite] + 0.05 * entropy + 0.4 * penalty)
    assert result.mass == pytest.approx(plan.sum())
    assert len(result.history) == result.n_iter


def test_mass_grows_with_gamma_and_then_levels(exact):
    cost, a, b = random_problem()
    masses = [supervised_ot(cost, a, b, epsilon=0.01, gamma=g).mass for g in (0.01, 0.1, 0.3, 10, 1000)]
    assert masses[0] < masses[1] < masses[2] < masses[3]
    np.testing.assert_allclose(masses[3:], exact.max_flow(np.isfinite(cost), a, b), rtol=1e-6)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64])
def test_sparse_equals_dense_and_a_stored_zero_is_free(form, dtype):
    cost, a, b = random_problem()
    cost = np.floor(3 * cost)
    entries = stored(cost)
    entries.data = entries.data.astype(dtype)
    coupling = supervised_ot(form(entries), a, b).coupling
    assert coupling.format == "csr"
    assert coupling[cost == 0].sum() > 0.1
    np.testing.assert_array_equal(coupling.toarray(), supervised_ot(cost, a, b).coupling)


def test_unsorted_input_is_read_rightly_and_left_alone():
    cost = sparse.csr_array(([0.0, 5.0, 5.0, 0.0], [1, 0, 1, 0], [0, 2, 4]))
    np.testing.assert_allclose(supervised_ot(cost).coupling.toarray(), [[0, 0.5], [0.5, 0]], atol=1e-6)
    assert cost.indices.tolist() == [1, 0, 1, 0]
    assert cost.indices.flags.writeable


def test_points_without_mass_or_partners_change_nothing():
    cost, a, b = random_problem(forbidden=0.2)
    a[0] = b[0] = 0
    cost[-1] = cost[:, -1] = np.inf
    inner = supervised_ot(cost[1:-1, 1:-1], a[1:-1], b[1:-1]).coupling
    np.testing.assert_allclose(supervised_ot(cost, a, b).coupling, np.pad(inner, 1), atol=1e-7)


@pytest.mark.parametrize(
    ("cost", "a"), [(np.full((2, 3), np.inf), None), (sparse.csr_array((2, 3)), None), (np.eye(2, 3), [0, 0])]
)
def test_nothing_to_transport(cost, a):
    result = supervised_ot(cost, a, gamma=2)
    assert (result.mass, result.converged, result.coupling.shape) == (0, True, (2, 3))
    assert result.objective == pytest.approx(4 if a is None else 2)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_defaults_follow_the_scale_of_the_cost(factor):
    cost, a, b = random_problem()
    expected = supervised_ot(cost, a, b).coupling
    np.testing.assert_allclose(supervised_ot(factor * cost, a, b).coupling, expected, atol=1e-7)


@pytest.mark.parametrize("max_iter", [1, 3, 10])
def test_stopping_early_warns_and_stays_feasible(exact, max_iter):
    cost, a, b = random_problem()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = supervised_ot(cost, a, b, epsilon=1e-4, gamma=10, max_iter=max_iter)
    assert (result.converged, result.n_iter) == (False, max_iter)
    exact.assert_feasible(result.coupling, a, b)


def test_a_problem_split_over_threads_is_solved_alike_by_any_number(monkeypatch):
    cost, a, b = random_problem(n=1100, m=1000, forbidden=0)
    b /= b.sum()
    plans = []
    for n_threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", n_threads)
        plans.append(supervised_ot(cost, a, b, epsilon=0.1).coupling)
    np.testing.assert_array_equal(*plans)
    assert np.abs(plans[0] - ot.sinkhorn(a, b, cost, 0.1, stopThr=1e-12)).sum() < 1e-6


def test_the_result_is_immutable():
    result = supervised_ot(stored(random_problem()[0]))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.mass = 0
    for array in (result.coupling.data, result.history, supervised_ot(np.eye(2)).coupling):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
