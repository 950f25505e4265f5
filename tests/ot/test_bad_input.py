import numpy as np
import pytest
from scipy import sparse

from sgw._runtime import memory
from sgw.ot import supervised_gromov_wasserstein, supervised_ot

D = 1 - np.eye(3)

SHARED = [
    ("a", [1, 1], ValueError, "one mass a point"),
    ("a", [1, -1, 1], ValueError, "negative"),
    ("b", [1, np.nan, 1], ValueError, "NaN"),
    ("b", ["x", "y", "z"], TypeError, "real numbers"),
    ("epsilon", 0, ValueError, "above 0"),
    ("epsilon", np.nan, ValueError, "above 0"),
    ("gamma", -1, ValueError, "out of range"),
    ("gamma", np.inf, ValueError, "finite"),
    ("gamma", "large", TypeError, "number"),
    ("tol", 0, ValueError, "above 0"),
    ("max_iter", 0, ValueError, "1 or more"),
    ("max_iter", 2.5, TypeError, "integer"),
    ("cost", D * np.nan, ValueError, "`inf` to forbid"),
    ("cost", D - np.inf, ValueError, "`inf` to forbid"),
    ("cost", D * 1j, TypeError, "real numbers"),
    ("cost", np.ones(3), ValueError, "shape"),
]


@pytest.mark.parametrize(
    ("name", "value", "error", "words"),
    [
        *SHARED,
        ("cost", np.ones((0, 3)), ValueError, "at least one row"),
        ("cost", sparse.csr_array(D * np.nan), ValueError, "NaN"),
    ],
)
def test_transport_names_the_argument(name, value, error, words):
    with pytest.raises(error, match=f"^`{name}`.*{words}"):
        supervised_ot(**{"cost": D, name: value})


@pytest.mark.parametrize(
    ("name", "value", "error", "words"),
    [
        *SHARED,
        ("D1", np.ones((3, 2)), ValueError, "square"),
        ("D1", np.ones((0, 0)), ValueError, "not empty"),
        ("D1", np.triu(D), ValueError, "not symmetric"),
        ("D1", sparse.csr_array(D), TypeError, "toarray"),
        ("D2", -D, ValueError, "negative"),
        ("D2", D + 1, ValueError, "diagonal"),
        ("D2", np.where(D, np.inf, 0), ValueError, "infinity"),
        ("rho", 0, ValueError, "above 0"),
        ("rho", np.nan, ValueError, "above 0"),
        ("rho", "auto", TypeError, "number"),
        ("eta", 1.5, ValueError, "at most 1"),
        ("search", "best", ValueError, "gvc"),
        ("allowed", np.ones((3, 2), bool), ValueError, "shape"),
        ("allowed", D / 2, ValueError, "boolean"),
        ("init", -D, ValueError, "negative"),
        ("n_starts", 0, ValueError, "1 or more"),
        ("rng", -1, ValueError, "Generator"),
    ],
)
def test_gromov_wasserstein_names_the_argument(name, value, error, words):
    with pytest.raises(error, match=f"^`{name}`.*{words}"):
        supervised_gromov_wasserstein(**{"D1": D, "D2": D, "rho": 0.5, name: value})


def test_init_needs_the_mass_search():
    with pytest.raises(ValueError, match="`init` works only with"):
        supervised_gromov_wasserstein(D, D, rho=0.5, init=D, search="gvc")


def test_rho_below_the_matrices_rounding_is_refused():
    with pytest.raises(ValueError, match="`rho` is smaller than the rounding"):
        supervised_gromov_wasserstein(D + 1e-7 * np.triu(D), D, rho=1e-9)


def test_what_cannot_fit_is_refused_before_it_is_copied(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 4 * 2**30)
    huge = np.broadcast_to(0.0, (20_000, 20_000))
    with pytest.raises(ValueError, match=r"20,000 x 20,000 needs about .* limit here is 4.0 GB.*sparse"):
        supervised_ot(huge)
    with pytest.raises(ValueError, match=r"20,000 points with 20,000 needs about .*landmarks"):
        supervised_gromov_wasserstein(huge, huge, rho=1)
    with pytest.raises(ValueError, match="`n_starts` is 1,000,000,000; the limit"):
        supervised_gromov_wasserstein(1 - np.eye(2), 1 - np.eye(2), rho=0.5, n_starts=10**9)


def test_the_memory_limit_follows_the_cap_on_the_process(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**20, -1))
    assert memory.memory_limit() == 2**20


@pytest.mark.parametrize("form", ["dia", "coo", "csc", "lil", "bsr"])
def test_a_stored_zero_is_a_free_pair_in_any_sparse_format(form):
    cost = sparse.csr_matrix(([0.0, 5, 0, 5, 0], [0, 1, 1, 2, 2], [0, 2, 4, 5]))
    cost = sparse.diags([[0.0] * 3, [5.0] * 2], [0, 1]) if form == "dia" else cost.asformat(form)
    np.testing.assert_allclose(supervised_ot(cost).coupling.toarray(), np.eye(3) / 3, atol=1e-4)
