"""Batches of small matrices."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.members import in_chunks
from ..backend.platforms import by_platform
from ..backend.unstable import custom_vmap
from .precision import matmul

# From this cost, in matrices times their size cubed, JAX 0.10 hands a batch for LAPACK to its pool
# of threads and waits. If every thread of the pool does that at once, they wait for ever.
HANDED_OVER = 200_000


def _by_lapack(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Wrap a LAPACK function of matrices so that a CPU gets few of them at a time, under `vmap`
    too."""

    def in_small_batches(matrices: Array) -> Array:
        size = matrices.shape[-1]
        count = matrices.size // size**2
        most = (HANDED_OVER - 1) // size**3
        if count <= max(most, 1):
            return function(matrices)
        flat = matrices.reshape(count, size, size)
        if most < 2:
            return lax.map(function, flat).reshape(matrices.shape)
        return in_chunks(function, flat, count, min(most - most % 2, 1024)).reshape(matrices.shape)

    def even_under_vmap(matrices: Array) -> Array:
        mapped = custom_vmap(in_small_batches)
        mapped.def_vmap(lambda _, batched, stack: (mapped(stack), True))
        return mapped(matrices)

    return functools.wraps(function)(lambda x: by_platform(even_under_vmap, function, x))


def _cholesky(matrices: Array) -> Array:
    return lax.linalg.cholesky(matrices, symmetrize_input=False)


def _lower_inverse(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


lower_inverse, _lower_factor = _by_lapack(_lower_inverse), _by_lapack(_cholesky)


def log_determinant(matrices: Array) -> Array:
    """The log determinants of positive definite matrices."""
    lower = _lower_factor(matrices)
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1)), axis=-1)


@_by_lapack
def inverse_factor(matrices: Array) -> Array:
    """The inverses of the lower Cholesky factors."""
    return _lower_inverse(_cholesky(matrices))


def positive_inverse(matrices: Any) -> tuple[Any, Any]:
    """The inverses of positive definite matrices, and the logs of the matrices' determinants.
    NumPy's arrays stay on the host."""
    if isinstance(matrices, np.ndarray):
        roots = np.diagonal(np.linalg.cholesky(matrices), axis1=-2, axis2=-1)
        return np.linalg.inv(matrices), 2 * np.sum(np.log(roots), axis=-1)
    factors = inverse_factor(matrices)
    logs = jnp.log(jnp.diagonal(factors, axis1=-2, axis2=-1))
    return matmul(jnp.swapaxes(factors, -1, -2), factors), -2 * jnp.sum(logs, axis=-1)
