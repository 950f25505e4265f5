import numpy as np
import pytest

from sgw._method.embedding.axes import leading_axes


@pytest.mark.parametrize("shape", [(300, 20), (40, 500), (3000, 600)])
def test_the_leading_axes_are_those_of_a_full_decomposition(shape):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(shape[0], 5)) * [9, 7, 5, 3, 2] @ rng.normal(size=(5, shape[1]))
    values = (signal + rng.normal(size=shape)).astype(np.float32)
    sizes, axes = leading_axes(values, 5)
    _, expected_sizes, expected_axes = np.linalg.svd(values.astype(float), full_matrices=False)
    np.testing.assert_allclose(sizes, expected_sizes[:5], rtol=1e-3)
    np.testing.assert_allclose(np.abs(axes @ expected_axes[:5].T), np.eye(5), atol=1e-2)
