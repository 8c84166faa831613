"""Batches of small matrices."""

import jax.numpy as jnp
from jax import Array, lax

from .points import UNROLLED
from .precision import matmul


def product(left: Array, right: Array) -> Array:
    """`matmul`. A library's call for each tiny matrix costs a CPU more than the arithmetic."""
    if (size := left.shape[-1]) > UNROLLED:
        return matmul(left, right)
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def _cholesky(matrices: Array) -> Array:
    return lax.linalg.cholesky(matrices, symmetrize_input=False)


def log_determinant(matrices: Array) -> Array:
    """Of positive definite matrices."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(_cholesky(matrices), axis1=-2, axis2=-1)), axis=-1)


def lower_inverse(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def inverse_factor(matrices: Array) -> Array:
    """The inverses of the lower Cholesky factors."""
    return lower_inverse(_cholesky(matrices))
