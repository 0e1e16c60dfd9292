import jax
import numpy as np
from scipy import special, stats

from qnstop_jax.methods import sampling


def test_normals_are_the_quantiles_of_uniforms():
    key = jax.random.key(1)
    uniform = np.asarray(sampling.uniform(key, (200_000,), "float32"), float)
    assert stats.kstest(uniform, "uniform").pvalue > 0.01
    normal = sampling.normal(key, (200_000,), "float32")
    np.testing.assert_allclose(normal, special.ndtri(uniform), rtol=1e-4)


def test_neighboring_keys_and_counters_are_uncorrelated():
    words = sampling.fold_in(np.uint32([0, 0]), np.arange(2000))
    draws = jax.vmap(lambda w: sampling.uniform(sampling.as_key(w), (40,), "float32"))(words)
    draws = np.hstack([draws[1:], draws[:-1]])
    assert np.abs(np.corrcoef(draws.T) - np.eye(80)).max() < 4.5 / np.sqrt(2000)
    assert len(np.unique(words, axis=0)) == 2000
