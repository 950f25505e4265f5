import numpy as np
import ot
import pytest
from scipy.optimize import LinearConstraint, minimize
from scipy.special import xlogy

from sgw import ConvergenceWarning
from sgw.ot import supervised_gromov_wasserstein
from sgw.ot._mirror import Distortion, MirrorDescent
from sgw.ot._pattern import Pattern
from sgw.ot._problem import Problem


def test_gradient_equals_the_explicit_tensors(exact, spaces):
    D1, D2, _, _ = spaces(7, 9)
    rng = np.random.default_rng(0)
    support = rng.random((7, 9)) < 0.4
    plan = rng.random((7, 9)) * support
    expected = np.tensordot(exact.gaps(D1, D2) ** 2, plan)
    np.testing.assert_allclose(
        Distortion(D1, D2, Pattern.from_mask(support))(plan[support]), expected[support]
    )


@pytest.mark.parametrize("eta", [0.1, 0.6, 1.0])
@pytest.mark.parametrize("gamma", [0.01, 1.0])
def test_a_step_equals_a_generic_convex_solvers(exact, spaces, eta, gamma):
    D1, D2, a, b = spaces(4, 5)
    rng, epsilon = np.random.default_rng(1), 0.1
    support, cost = rng.random((4, 5)) < 0.7, rng.random((4, 5)) / 2
    before = (np.outer(a, b) * support)[support]
    gradient = (np.tensordot(exact.gaps(D1, D2) ** 2, np.outer(a, b) * support) + cost)[support]
    inverse_time_step = epsilon * (1 - eta) / eta

    def proximal_objective(p):
        entropy, divergence = p * (np.log(p) - 1), p * (np.log(p / before) - 1)
        value = (gradient - 2 * gamma) * p + epsilon * entropy + inverse_time_step * divergence
        return value.sum(), gradient - 2 * gamma + epsilon * np.log(p) + inverse_time_step * np.log(
            p / before
        )

    expected = minimize(
        proximal_objective,
        before,
        jac=True,
        method="SLSQP",
        bounds=[(1e-12, 1)] * len(before),
        constraints=LinearConstraint(exact.marginal_matrix(support), ub=np.append(a, b)),
        options={"ftol": 1e-15, "maxiter": 1000},
    ).x
    problem = Problem(D1, D2, a, b, np.inf, support, cost)
    descent = MirrorDescent(problem, support, np.outer(a, b), epsilon, gamma, eta)
    descent.step(1e-11)
    np.testing.assert_allclose(descent.plan, expected, atol=1e-6)


def test_the_objective_falls_at_a_step_within_the_theorem(spaces):
    D1, D2, a, b = spaces(6, 7)
    epsilon, lipschitz = 0.05, 6 * 7 * max(D1.max(), D2.max()) ** 2
    eta = 0.99 * epsilon / (min(a.max(), b.max()) * lipschitz + epsilon)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = supervised_gromov_wasserstein(
            D1, D2, a, b, rho=0.5, epsilon=epsilon, gamma=1, eta=eta, search="gvc", max_iter=100
        )
    assert (result.converged, result.n_iter) == (False, 100)
    assert (np.diff(result.history) < 0).all()


@pytest.mark.parametrize("search", ["mass", "gvc"])
@pytest.mark.parametrize("eta", [0.5, 1.0])
def test_without_conflicts_it_is_entropic_gw(spaces, search, eta):
    D1, D2, a, b = spaces(12, 15)
    result = supervised_gromov_wasserstein(
        D1, D2, a, b, rho=2, epsilon=0.02, eta=eta, search=search, tol=1e-8
    )
    # POT's loss lacks the factor 1/2, so its epsilon is twice ours.
    expected = ot.gromov.entropic_gromov_wasserstein(D1, D2, a, b, epsilon=0.04, tol=1e-12)
    np.testing.assert_allclose(result.coupling, expected, atol=1e-6)


def test_with_a_linear_cost_it_is_fused_gw(spaces):
    D1, D2, a, b = spaces(12, 15)
    cost = np.random.default_rng(0).random((12, 15)) / 5
    result = supervised_gromov_wasserstein(D1, D2, a, b, rho=np.inf, cost=cost, epsilon=0.03, tol=1e-8)
    expected = ot.gromov.entropic_fused_gromov_wasserstein(
        2 * cost, D1, D2, a, b, epsilon=0.03, alpha=0.5, tol=1e-12
    )
    np.testing.assert_allclose(result.coupling, expected, atol=1e-6)


def test_reports_the_objective(exact, spaces):
    D1, D2, a, b = spaces(8, 9)
    cost = np.random.default_rng(0).random((8, 9))
    result = supervised_gromov_wasserstein(D1, D2, a, b, rho=0.3, cost=cost, epsilon=0.02, gamma=0.3)
    plan = result.coupling
    expected = (plan * (np.tensordot(exact.gaps(D1, D2) ** 2, plan) / 2 + cost)).sum()
    expected += 0.02 * (xlogy(plan, plan) - plan).sum() + 0.3 * (2 - 2 * plan.sum())
    assert result.objective == result.history[-1] == pytest.approx(expected)


def test_mass_grows_with_gamma_and_then_levels(exact, spaces):
    D1, D2, a, b = spaces(10, 12)
    results = [
        supervised_gromov_wasserstein(D1, D2, a, b, rho=0.4, epsilon=1e-3, gamma=gamma, n_starts=8)
        for gamma in (1e-4, 1e-3, 3e-3, 1, 10)
    ]
    masses = [result.mass for result in results]
    assert masses[0] < masses[1] < masses[2] < masses[3]
    np.testing.assert_allclose(masses[3:], exact.max_flow(results[-1].support, a, b), rtol=1e-5)


def test_a_step_that_would_oscillate_is_shortened():
    # One point against two far apart: full steps would swing between filling both and emptying both.
    result = supervised_gromov_wasserstein(
        [[0]], [[0, 1], [1, 0]], [1], [1, 1], rho=1, epsilon=0.01, gamma=1e-3
    )
    share = result.coupling[0, 0]
    assert result.converged
    assert result.coupling[0, 1] == pytest.approx(share)
    assert share + 0.01 * np.log(share) == pytest.approx(2e-3, abs=1e-5)  # the gradient vanishes
