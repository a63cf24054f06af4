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


def scattered(rng, dimensions, count):
    """Draw points with many ties, ascending in the first dimension."""
    points = rng.integers(97, size=(dimensions, count)) / 97
    return points[:, np.argsort(points[0])]


@pytest.mark.parametrize("name", ["uniform", "triangle", "biweight", "cosine"])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_sums_in_several_dimensions_equal_the_dense_product(monkeypatch, name, dimensions):
    monkeypatch.setattr(kernels, "_POINTS_PER_NODE", 0.5)
    monkeypatch.setattr(kernels, "_FEW_POINTS", 8)
    rng = np.random.default_rng(0)
    places, points = scattered(rng, dimensions, 200), scattered(rng, dimensions, 300)
    values = rng.standard_normal((200, 2))
    weights = KERNELS[name]((places[:, None] - points[..., None]) / 0.4) / KERNELS[name](0.0)
    sums = kernels.kernel_sums(kernels.KERNELS[name], places, values, points, 0.4)
    assert_allclose(sums, weights.prod(axis=0) @ values, atol=1e-10)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("points_per_node", [0, 10**9], ids=["running sums", "direct"])
def test_spread_products_equal_the_dense_ones(monkeypatch, name, points_per_node):
    monkeypatch.setattr(kernels, "_POINTS_PER_NODE", points_per_node)
    rng = np.random.default_rng(0)
    places, points = scattered(rng, 1, 200), scattered(rng, 1, 150)
    x, z, a, b = (rng.standard_normal(size) for size in [(3, 200), (4, 200), (150, 2, 3), (150, 4)])
    for kernel in (kernels.KERNELS[name], kernels.KERNELS[name].derivative):
        expected = np.einsum("mj,moj,mj->oj", kernel((places - points.T) / 0.1), a @ x, b @ z)
        found = kernels.spread_products(kernel, places, (x, z), points, (a, b), 0.1)
        assert_allclose(found, expected, atol=1e-9)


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
