import jax
import numpy as np
import pytest

import jaxqse as qse


@pytest.mark.parametrize("default", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_a_raw_key_draws_what_its_typed_key_draws(default, generator):
    with jax.default_prng_impl(default):
        raw, typed = jax.random.PRNGKey(0, impl=generator), jax.random.key(0, impl=generator)
        np.testing.assert_array_equal(qse.haar_unitary(raw, 1), qse.haar_unitary(typed, 1))


def test_several_raw_keys_or_other_integers_are_refused():
    with pytest.raises(ValueError, match="vmap"):
        qse.haar_unitary(np.zeros((3, 2), np.uint32), 2)
    with pytest.raises(TypeError, match="must be a JAX key"):
        qse.haar_unitary(np.zeros(3, np.uint32), 2)
