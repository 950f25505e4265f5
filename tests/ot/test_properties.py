import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from sgw.ot import supervised_gromov_wasserstein, supervised_ot

quick = settings(derandomize=True, deadline=None, database=None, max_examples=100)
sizes = st.integers(1, 8)
epsilons = st.floats(-4, 1).map(lambda exponent: 10**exponent)
gammas = st.none() | st.floats(0, 10)


def masses(size):
    return arrays(float, size, elements=st.just(0.0) | st.floats(1e-3, 10), fill=st.nothing())


@st.composite
def metric_spaces(draw):
    """Points in the plane, or geodesics in a graph, which need not be Euclidean."""
    size = draw(sizes)
    if draw(st.booleans()):
        points = draw(arrays(float, (size, 2), elements=st.floats(0, 1), fill=st.nothing()))
        return cdist(points, points)
    lengths = draw(arrays(int, (size, size), elements=st.integers(1, 6), fill=st.nothing()))
    return shortest_path(lengths, directed=False) / 5


@quick
@given(st.data(), sizes, sizes, epsilons, gammas)
def test_transport_converges_to_a_feasible_plan(exact, data, n, m, epsilon, gamma):
    cost = data.draw(arrays(float, (n, m), elements=st.floats(-1, 5) | st.just(np.inf)))
    a, b = data.draw(masses(n)), data.draw(masses(m))
    result = supervised_ot(cost, a, b, epsilon=epsilon, gamma=gamma)
    exact.assert_feasible(result.coupling, a, b)
    assert not result.coupling[np.isinf(cost)].any()
    assert np.isfinite(result.objective)


@quick
@given(st.data(), metric_spaces(), metric_spaces(), st.floats(0.01, 1.5), epsilons, gammas)
def test_gromov_wasserstein_is_feasible_and_free_of_conflict(exact, data, D1, D2, rho, epsilon, gamma):
    shape = len(D1), len(D2)
    a, b = data.draw(masses(shape[0])), data.draw(masses(shape[1]))
    allowed = ~data.draw(arrays(bool, shape, fill=st.just(False)))
    inits = arrays(float, shape, elements=st.floats(0, 1))
    options = data.draw(st.sampled_from([{}, {"search": "gvc"}]) | st.fixed_dictionaries({"init": inits}))
    eta = data.draw(st.sampled_from([1, 0.5]))
    result = supervised_gromov_wasserstein(
        D1, D2, a, b, rho=rho, epsilon=epsilon, gamma=gamma, eta=eta, allowed=allowed, n_starts=4, **options
    )
    exact.assert_feasible(result.coupling, a, b)
    exact.assert_maximal_support(result.support, D1, D2, rho, allowed & np.outer(a > 0, b > 0))
    assert not result.coupling[~result.support].any()
    assert np.isfinite(result.history).all()
