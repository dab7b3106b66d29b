import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.optimize import brentq

from sossdp_ray.bounds.sdp.dense import Spectrum, eigenvalues
from sossdp_ray.bounds.sdp.ritz import capped_simplex
from sossdp_ray.system.threads import ONE_THREAD
from tests import oracle


def symmetric(rng, n):
    matrix = rng.normal(size=(n, n)).astype(np.float32)
    return matrix + matrix.T


def unit(rng, n):
    u = rng.random((n, 1), np.float32)
    return u / np.linalg.norm(u)


def projection(matrix, u, k):
    """Onto F, in float64."""
    rest = null_space(u.T.astype(float))
    values, vectors = np.linalg.eigh(rest.T @ matrix @ rest)
    level = brentq(lambda t: np.clip(values - t, 0, 1).sum() - (k - 1), -100, 100)
    vectors = rest @ vectors
    return vectors * np.clip(values - level, 0, 1) @ vectors.T + u @ u.T


@given(oracle.seeds, st.integers(2, 40))
def test_a_spectrum_is_that_of_the_complement(seed, n):
    rng = np.random.default_rng(seed)
    matrix, u = symmetric(rng, n), unit(rng, n)
    spectrum, complement = Spectrum.of(matrix.copy(), u), np.eye(n) - u @ u.T
    vectors, values = spectrum.vectors, spectrum.values
    np.testing.assert_allclose(vectors @ vectors.T, complement, atol=1e-4)
    np.testing.assert_allclose(
        vectors * values @ vectors.T, complement @ matrix @ complement, atol=1e-3
    )
    np.testing.assert_allclose(eigenvalues(matrix, u), np.sort(values), atol=1e-3)
    assert (np.diff(values) <= 0).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_tangent_step_follows_the_projection_to_first_order(seed):
    rng, n, k = np.random.default_rng(seed), 70, 5
    before, u = symmetric(rng, n) / 20, unit(rng, n)
    after = before + 1e-4 * symmetric(rng, n)
    exact = projection(after, u, k)
    moved = np.linalg.norm(exact - projection(before, u, k))
    Spectrum.of(before, u).project_nearby(
        after, u, n // 2, lambda values: capped_simplex(values, k - 1.0), 1.5, ONE_THREAD
    )
    assert np.linalg.norm(after / 1.5 - exact) < 0.05 * moved
