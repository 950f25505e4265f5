import numpy as np
import pytest
from scipy import sparse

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
