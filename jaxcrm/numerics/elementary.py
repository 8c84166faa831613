"""Logarithms that vectorize on a CPU, with derivatives that are right in the tails.

XLA calls the scalar C library for some of these, and then runs the whole fused loop one element at
a time, three times slower. So large arrays take the forms in `polynomials`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..backend.compiling import broadcasting
from ..backend.fusion import STAGED_FROM, staged
from ..backend.platforms import bulk, by_platform, repeated
from . import polynomials
from .precision import pick, real

T = TypeVar("T")
Function = Callable[[Array], Array]

# Smaller arrays, and accelerators, keep XLA's own functions, which compile far faster.
VECTOR_FROM = 100
# From this size, a pass of its own for each function repays the time to compile it.
BULK_FROM = 2**16


def elementwise(formula: Callable[..., T]) -> Callable[..., T]:
    """Declare a formula that applies to each entry of its arrays. It is computed in one pass."""

    @functools.wraps(formula)
    def in_one_row(*arguments: Any) -> T:
        # A CPU vectorizes the last axis alone, and does what is left of each row one by one.
        shape, *others = {jnp.shape(x) for x in arguments}
        if others or len(shape) < 2 or math.prod(shape) < STAGED_FROM:
            return staged(formula, *arguments)
        results = staged(formula, *(x.ravel() for x in arguments))
        return jax.tree.map(lambda x: x.reshape(shape), results)

    return in_one_row


def _is_bulk(x: ArrayLike) -> bool:
    return bool(bulk.value) and jnp.size(x) >= BULK_FROM


def _own_pass(formula: Function) -> Function:
    """A formula that, in a sampler, takes a pass of its own over a large array."""
    return lambda x: elementwise(formula)(x) if _is_bulk(x) else formula(x)


def _define(
    scalar: Function, vector: Function, slope: Function, slow_in_float32: bool = True
) -> Callable[[ArrayLike], Array]:
    """One function from XLA's form of it, a form that vectorizes, and its derivative."""

    @jax.custom_jvp
    @broadcasting()
    @jax.jit
    def function(x: Array) -> Array:
        small = x.size < (8 if repeated.value else VECTOR_FROM)
        plain = small or not pick(True, slow_in_float32)
        return scalar(x) if plain else by_platform(vector, scalar, x)

    @function.defjvp
    @broadcasting()
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return function(*primals), tangents[0] * slope(*primals)

    return lambda x: function(real(x))


def _log1mexp(x: Array) -> Array:
    return jnp.where(x > -math.log(2), jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


def _vector_log1mexp(x: Array) -> Array:
    return _own_pass(polynomials.log_complement)(_own_pass(polynomials.complement_or_excess)(x))


_bulk_exp = _define(jnp.exp, _own_pass(polynomials.exp), jnp.exp, slow_in_float32=False)


def exp(x: ArrayLike) -> Array:
    """XLA's own vectorizes too, and is quicker to trace, so it serves all but bulk draws."""
    return _bulk_exp(x) if _is_bulk(x) else jnp.exp(x)


def _small_side(x: Array) -> Array:
    """exp(-|x|), with one side's derivatives at 0."""
    return exp(jnp.where(x > 0, -x, x))


log = _define(jnp.log, _own_pass(polynomials.log), jnp.reciprocal, slow_in_float32=False)
log1p = _define(jnp.log1p, _own_pass(polynomials.log1p), lambda x: 1 / (1 + x))
expm1 = _define(jnp.expm1, _own_pass(polynomials.expm1), jnp.exp, slow_in_float32=False)
# log(1 + exp(-|x|)). XLA compiles and computes it once for all the functions of one x that use it.
bend = _define(
    lambda x: jnp.log1p(_small_side(x)),
    lambda x: _own_pass(polynomials.log1p)(_small_side(x)),
    lambda x: jnp.where(x > 0, -1.0, 1.0) * _small_side(x) / (1 + _small_side(x)),
)
# log(1 - exp(x)), for x <= 0
log1mexp = _define(_log1mexp, _vector_log1mexp, lambda x: jnp.exp(x) / expm1(x))


@jax.jit
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.where(x > 0, x, 0.0) + bend(x)


@jax.jit
def log_sigmoid(x: Array) -> Array:
    """-softplus(-x)."""
    return jnp.where(x > 0, 0.0, x) - bend(x)
