import jax
import numpy as np
import pytest

from qnstop_jax import linalg

pytestmark = pytest.mark.usefixtures("lenient")

# Each size takes another route: written out, Jacobi rotations (odd and even), or LAPACK.
SIZES = [1, 2, 3, 6, 17]


def nested(function):
    return jax.jit(jax.vmap(jax.vmap(function)))


@pytest.mark.parametrize("size", SIZES)
def test_eigh_matches_numpy_under_two_vmaps(size):
    rng = np.random.default_rng(size)
    a = rng.normal(size=(2, 6, size, size))
    a = a + a.swapaxes(-1, -2)
    vector = rng.normal(size=size)
    a[0, :4] = np.eye(size), 0 * a[0, 0], np.outer(vector, vector) - np.eye(size), 1e-150 * a[0, 0]
    with jax.enable_x64():
        values, vectors = map(np.asarray, nested(linalg.eigh)(a))
    scale = np.abs(a).max(axis=(-1, -2), keepdims=True) + 1e-290
    assert (np.abs(np.sort(values) - np.linalg.eigvalsh(a)) / scale[..., 0]).max() < 1e-12
    assert (np.abs(a @ vectors - vectors * values[..., None, :]) / scale).max() < 1e-12
    assert np.abs(vectors.swapaxes(-1, -2) @ vectors - np.eye(size)).max() < 1e-12


@pytest.mark.parametrize("size", SIZES)
def test_cholesky_solves_and_flags_an_indefinite_matrix(size):
    rng = np.random.default_rng(size)
    half, b = rng.normal(size=(2, 3, size, size + 2)), rng.normal(size=(2, 3, size))
    a = half @ half.swapaxes(-1, -2)
    a[0, 0, -1, -1] = -1
    with jax.enable_x64():
        x = np.asarray(nested(lambda a, b: linalg.cho_solve(linalg.cholesky(a), b))(a, b))
    assert np.isnan(x[0, 0]).any()
    expected = np.linalg.solve(a, b[..., None])[..., 0]
    np.testing.assert_allclose(x.reshape(6, -1)[1:], expected.reshape(6, -1)[1:], rtol=1e-9)


def test_norm_survives_the_ends_of_float32():
    for scale in (1e-30, 1e30):
        vector = np.float32([3 * scale, 4 * scale])
        assert linalg.norm(vector) == pytest.approx(5 * scale, rel=1e-6, abs=0)


def test_a_large_stack_is_factorized_and_solved_as_numpy_does():
    rng = np.random.default_rng(0)
    roots, sides = rng.normal(size=(300, 5, 9)), rng.normal(size=(300, 5, 2))
    matrices = roots @ roots.swapaxes(1, 2)
    solved = jax.jit(jax.vmap(lambda a, b: linalg.cho_solve(linalg.cholesky(a), b)))(
        matrices, sides
    )
    np.testing.assert_allclose(solved, np.linalg.solve(matrices, sides), rtol=1e-2, atol=1e-3)
