"""A round of the search, and its eigenproblem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from reljax._core.settings import engine_settings
from reljax._fitting.coordinates import MAX_PARAMETERS
from reljax._fitting.newton import Ending, Quadratic, advance, eigen, maximize


@pytest.mark.parametrize("size", [1, 2, 3, MAX_PARAMETERS])
def test_jacobi_rotations_agree_with_lapack(size):
    rng = np.random.default_rng(size)
    axes = np.linalg.qr(rng.normal(size=(300, size, size))).Q
    spectrum = rng.choice([-1, 0, 1e-12, 1e-6, 1, 1 + 1e-9, 3], (300, 1, size))
    matrices = np.concatenate([axes * spectrum @ axes.mT, np.eye(size) * spectrum])
    scale = rng.choice([1e-200, 1, 1e200], (600, 1))
    with engine_settings():
        values, vectors = map(np.asarray, jax.jit(jax.vmap(eigen))(matrices * scale[:, None]))
    values = values / scale
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrices), rtol=0, atol=1e-13)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, rtol=0, atol=1e-13)


def test_searches_follow_rosenbrocks_ridge_and_skip_what_is_not_asked():
    def ridge(x):
        return -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    @jax.jit
    @jax.vmap
    def quadratic(x):
        return Quadratic(ridge(x), 1e-16, jax.grad(ridge)(x), jax.hessian(ridge)(x))

    def function(points, asked):
        return jax.tree.map(lambda x: np.asarray(x)[asked], quadratic(points))

    start = np.array([[-1.2, 1, 1], [0, 0, 0], [np.nan] * 3])
    with engine_settings():
        found = maximize(function, jax.jit(jax.vmap(advance)), start, np.array([True, False, True]))
    assert found.ending.tolist() == [Ending.maximum, Ending.none, Ending.none]
    assert found.point[0] == pytest.approx([1, 1, 1], abs=1e-12)
