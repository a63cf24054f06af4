import numpy as np
import pytest
from numpy.testing import assert_allclose

from crcmodels.numerics import kernels
from crcmodels.numerics.adjugate import adjugate, determinant
from tests.literal.gcrc import KERNELS


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("points_per_node", [0, 10**9], ids=["running sums", "direct"])
def test_kernel_sums_equal_the_dense_product(monkeypatch, name, points_per_node):
    monkeypatch.setattr(kernels, "_POINTS_PER_NODE", points_per_node)
    rng = np.random.default_rng(0)
    places, values = np.sort(rng.random(700)), rng.standard_normal((700, 3))
    weights = KERNELS[name]((places - places[:, None]) / 0.03) / KERNELS[name](0.0)
    sums = kernels.kernel_sums(kernels.KERNELS[name], places[None], values, places[None], 0.03)
    assert_allclose(sums, weights @ values, atol=1e-10)


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_derivatives(name):
    kernel, u = kernels.KERNELS[name], np.linspace(-1.55, 1.55, 32)
    assert_allclose(kernel.derivative(u), (kernel(u + 1e-6) - kernel(u - 1e-6)) / 2e-6, atol=1e-8)


@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_the_adjugate_of_a_singular_matrix_is_the_limit_of_regular_ones(size):
    rng = np.random.default_rng(0)
    singular = rng.standard_normal((size, size - 1)) @ rng.standard_normal((size - 1, size))
    near = singular + 1e-7 * np.eye(size)
    expected = np.linalg.det(near) * np.linalg.inv(near)
    assert_allclose(adjugate(singular[..., None])[..., 0], expected, atol=1e-4)
    assert_allclose(determinant(near[..., None]), np.linalg.det(near), rtol=1e-5)
