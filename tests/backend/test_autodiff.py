import jax
import numpy as np
import pytest

from jaxcrm.numerics.autodiff import slope_alone


@pytest.mark.float64
def test_a_slope_alone_survives_being_mapped_before_it_is_differentiated():
    mapped = jax.jit(jax.vmap(jax.jit(lambda x: slope_alone(x**2)[None])))
    x = np.array([[1.0, -2.0], [3.0, 1e200]])
    value, slope = jax.jvp(mapped, (x,), (np.ones_like(x),))
    np.testing.assert_array_equal(value, np.zeros((2, 1, 2)))
    np.testing.assert_array_equal(slope[:, 0], 2 * x)
