import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp
from scipy.spatial.distance import cdist

from sgw.ot import _conflicts, _growth, _repair, _vertex_cover, supervised_gromov_wasserstein
from sgw.ot._flow import connect_all, empty_network, maximise, whole_units
from sgw.ot._problem import Problem

SEARCHES = ["mass", "gvc"]


@pytest.mark.parametrize("share_allowed", [0.5, 1])
@pytest.mark.parametrize("rho", [0.1, 0.3])
def test_the_cover_is_greedy_on_the_explicit_graph(exact, spaces, rho, share_allowed):
    D1, D2, a, b = spaces(8, 9)
    D1, D2 = D1.round(1), D2.round(1)  # many gaps then lie a rounding error to either side of rho
    allowed = np.random.default_rng(0).random((8, 9)) < share_allowed
    graph, left = exact.conflicts(D1, D2, rho), allowed.ravel()
    ranked = _vertex_cover.rank_distances(Problem(D1, D2, a, b, rho, allowed, np.zeros((8, 9))))
    cover = _vertex_cover.Cover(ranked, _vertex_cover.conflict_degrees(ranked, allowed), 0)
    while (degrees := graph[:, left].sum(axis=1) * left).any():
        np.testing.assert_array_equal(cover.degrees[:, :9].ravel()[left], degrees[left])
        assert not cover.advance(max_vertices=1)
        before, left = left, cover.degrees[:, :9].ravel() >= 0
        assert degrees[before & ~left].tolist() == [degrees.max()]
    assert cover.advance()


@pytest.mark.parametrize("seed", range(5))
def test_both_maximum_flows_equal_the_linear_programs(exact, spaces, seed):
    _, _, a, b = spaces(9, 11, seed)
    support = np.random.default_rng(seed).random((9, 11)) < 0.2
    (rows, columns), (capacity, unit) = np.nonzero(support), whole_units(a, b)
    network, is_open = empty_network(capacity, len(rows)), np.empty(20, dtype=bool)
    connect_all(network, rows.copy(), columns + 9, np.zeros(len(rows), np.int64))
    maximise(network, 9, is_open)
    most = exact.max_flow(support, a, b)
    assert network.flow.sum() * unit == pytest.approx(most)
    assert _vertex_cover.flow_value(support, a, b) / 2**30 == pytest.approx(most)
    for i in range(9):
        extended = support.copy()
        extended[i, i] = True
        assert (exact.max_flow(extended, a, b) > most + 1e-9) == (is_open[i] and is_open[9 + i])


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_integer_programs_optimum(exact, spaces, seed):
    D1, D2, a, b = spaces(5, 6, seed)
    # The variables are each pair's mass, then whether it is in the support.
    pair, edges = np.eye(30), np.argwhere(np.triu(exact.conflicts(D1, D2, 0.25)))
    ceiling = np.diag(np.minimum.outer(a, b).ravel())
    constraints = [
        LinearConstraint(np.c_[exact.marginal_matrix(np.ones((5, 6))), np.zeros((11, 30))], ub=np.r_[a, b]),
        LinearConstraint(np.c_[pair, -ceiling], ub=0),
        LinearConstraint(np.c_[np.zeros((len(edges), 30)), pair[edges].sum(axis=1)], ub=1),
    ]
    best = milp(np.repeat([-1, 0], 30), constraints=constraints, integrality=np.repeat([0, 1], 30))
    assert supervised_gromov_wasserstein(D1, D2, a, b, rho=0.25).mass == pytest.approx(-best.fun, rel=1e-4)


def test_a_shuffled_part_is_found_in_the_whole(spaces):
    D, _, _, _ = spaces(40, 1)
    part = np.random.default_rng(0).permutation(40)[:25]
    result = supervised_gromov_wasserstein(D[np.ix_(part, part)], D, np.ones(25), np.ones(40), rho=0.01)
    np.testing.assert_array_equal(result.coupling.argmax(axis=1), part)
    assert result.mass == pytest.approx(25)


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("hint", ["cost", "allowed", "init"])
def test_a_hint_settles_a_symmetry(hint, flip):
    D = np.abs(np.arange(9.0) - np.arange(9.0)[:, None])
    truth = np.eye(9)[::-1] if flip else np.eye(9)
    allowed = np.ones((9, 9), dtype=bool)
    allowed[0] = truth[0]
    hints = {"cost": 0.01 * (1 - truth), "allowed": allowed, "init": truth * (np.arange(9) < 2)}
    result = supervised_gromov_wasserstein(D, D, rho=0.5, **{hint: hints[hint]})
    np.testing.assert_allclose(result.coupling, truth / 9, atol=1e-6)


@pytest.mark.parametrize("max_contested", [10, _repair.MAX_CONTESTED])
def test_init_keeps_its_consistent_part_and_loses_a_heavier_outlier(
    exact, spaces, monkeypatch, max_contested
):
    monkeypatch.setattr(_repair, "MAX_CONTESTED", max_contested)
    D, _, _, _ = spaces(20, 1)
    init = np.eye(20) + 1e-6
    init[0, D[0].argmax()] = 3
    first, second = (supervised_gromov_wasserstein(D, D, rho=0.05, init=init, rng=rng) for rng in (0, 1))
    assert first.support.diagonal().all()
    exact.assert_maximal_support(first.support, D, D, 0.05)
    np.testing.assert_array_equal(first.coupling, second.coupling)


def test_init_keeps_one_entry_that_outweighs_all_others():
    D = np.abs(np.arange(4.0) - np.arange(4.0)[:, None])
    init = np.eye(4)
    init[0, 3] = 10
    assert supervised_gromov_wasserstein(D, D, rho=0.5, init=init).support[0, 3]


@pytest.mark.parametrize("search", SEARCHES)
def test_a_gap_of_exactly_rho_is_no_conflict(search):
    D1, D2 = np.array([[0, 1], [1, 0]]), np.array([[0, 1.5], [1.5, 0]])
    assert supervised_gromov_wasserstein(D1, D2, rho=0.5, search=search).mass == pytest.approx(1)
    assert supervised_gromov_wasserstein(
        D1, D2, rho=np.nextafter(0.5, 0), search=search
    ).mass == pytest.approx(0.5)


def test_rho_holds_both_ways_round_in_a_nearly_symmetric_matrix():
    D1, D2 = np.array([[0, 1], [1, 0]]), np.array([[0, 1.5], [1.5 + 1e-9, 0]])
    assert supervised_gromov_wasserstein(D1, D2, rho=0.5).support.sum() == 1


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_unit_of_distance_changes_nothing(spaces, search, factor):
    D1, D2, a, b = spaces(20, 25)
    plain, scaled = (
        supervised_gromov_wasserstein(s * D1, s * D2, a, b, rho=s * 0.3, search=search, n_starts=16)
        for s in (1, factor)
    )
    np.testing.assert_array_equal(plain.support, scaled.support)
    np.testing.assert_allclose(plain.coupling, scaled.coupling, atol=1e-7)


@pytest.mark.parametrize("search", SEARCHES)
def test_threads_and_the_length_of_kernel_calls_change_nothing(spaces, monkeypatch, search):
    def solve():
        return supervised_gromov_wasserstein(*spaces(20, 25), rho=0.3, search=search, n_starts=24).coupling

    expected = solve()
    for module in (_conflicts, _growth, _vertex_cover):
        monkeypatch.setattr(module, "TESTS_PER_CALL", 1000)
    monkeypatch.setattr(_vertex_cover, "RANKED_TESTS_PER_CALL", 50_000)
    for n_threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", n_threads)
        np.testing.assert_array_equal(solve(), expected)


@pytest.mark.parametrize("search", SEARCHES)
def test_a_support_of_many_hundred_pairs_is_maximal(exact, spaces, search):
    D1, D2, a, b = spaces(35, 40)
    support = supervised_gromov_wasserstein(D1, D2, a, b, rho=0.9, search=search, n_starts=2).support
    assert support.sum() > 2 * _conflicts.MATCHES_PER_GROUP
    exact.assert_maximal_support(support, D1, D2, 0.9)


@pytest.mark.parametrize("options", [{"allowed": np.zeros((3, 3), bool)}, {"a": [0, 0, 0]}])
def test_nothing_may_match(options):
    result = supervised_gromov_wasserstein(1 - np.eye(3), 1 - np.eye(3), rho=0.1, **options)
    assert (result.mass, result.converged, result.support.any()) == (0, True, False)


def test_identical_points_share_their_mass_evenly():
    result = supervised_gromov_wasserstein(np.zeros((2, 2)), np.zeros((3, 3)), rho=0.1)
    np.testing.assert_allclose(result.coupling, 1 / 6, rtol=1e-5)


def test_inputs_stay_writable_and_results_do_not():
    x = np.arange(4.0)[:, None]
    D, allowed = cdist(x, x), np.ones((4, 4), dtype=bool)
    result = supervised_gromov_wasserstein(D, D, rho=9, allowed=allowed)
    assert D.flags.writeable
    assert allowed.flags.writeable
    assert not any(array.flags.writeable for array in (result.coupling, result.support, result.history))


@pytest.mark.parametrize(("search", "least"), [("mass", 1.0), ("gvc", 0.9)])
@pytest.mark.parametrize("index", [0, 2, 8])
def test_octopus_against_the_published_mass(octopus, search, least, index):
    D1, D2, rho = octopus["first_clipped"], octopus["second"], octopus["rho"][index]
    result = supervised_gromov_wasserstein(D1, D2, rho=rho, search=search)
    rows, columns = np.nonzero(result.coupling)
    assert np.abs(D1[np.ix_(rows, rows)] - D2[np.ix_(columns, columns)]).max() <= rho
    assert result.mass >= least * octopus["published_mass_clipped"][index]


def test_a_solve_imports_no_single_cell_package_and_leaves_the_global_generator():
    script = """
import sys, numpy as np, sgw.ot
np.random.seed(0)
sgw.ot.supervised_gromov_wasserstein(1 - np.eye(3), 1 - np.eye(4), rho=0.5)
print(np.random.rand() == np.random.RandomState(0).rand(), end=" ")
print({"anndata", "scanpy", "matplotlib"} & {*sys.modules})
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "True set()"
