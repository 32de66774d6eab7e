import jax
import numpy as np
import pytest

from jaxqse.probe._focus import draw_set, squeezed
from jaxqse.probe._split import Split


@pytest.mark.parametrize("split", [Split(2, 20, 20), Split(5, 6, 30), Split(2, 0, 1)])
def test_even_sets_that_favour_the_peak_weigh_to_the_haar_measure(split):
    keys = jax.random.split(jax.random.key(0), 8_000)
    normals = jax.vmap(lambda key: draw_set(key, split.d, float))(keys)
    _, s, log_density = map(np.asarray, squeezed(normals, split, peak=2 / 3))
    for edge in (0.01, 0.1, 1):
        masses = np.mean((s < edge) * np.exp(-log_density), axis=1) / edge ** (split.d - 1)
        assert abs(masses.mean() - 1) < 4 * masses.std() / len(keys) ** 0.5 < 0.07
