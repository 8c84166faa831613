"""Control over which operations XLA fuses into one loop."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import control
from .platforms import bulk, by_platform, repeated

T = TypeVar("T")

# Below this many elements, one more kernel costs more than it saves.
STAGED_FROM = 4096


def behind_a_boundary(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, which on a CPU is fused with nothing else.

    There, XLA fuses a whole sampler into one loop whose long dependency chain runs two to three
    times slower than its parts in turn. A conditional that is always taken is a boundary that every
    version respects; `optimization_barrier` alone is dropped before fusion in JAX 0.10. For an
    accelerator the condition is a plain constant, and XLA removes the conditional.
    """

    def zeros(*_: Any) -> T:
        shapes = jax.eval_shape(function, *arguments)
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    always = by_platform(lambda: lax.optimization_barrier(jnp.bool_(True)), lambda: jnp.bool_(True))
    return control.cond(always, function, zeros, *arguments)


def in_bulk(function: Callable[..., T], marked: bool = True) -> Callable[..., T]:
    """Mark a sampler's formula, which goes once over each of its arrays. On a CPU, each of its
    exponentials and logarithms of a large array is then a loop of its own, and twice as fast."""

    def call(*arguments: Any) -> T:
        with bulk(marked):
            return function(*arguments)

    return call


def staged(function: Callable[..., T], *arguments: Any, least: int = STAGED_FROM) -> T:
    """`function(*arguments)`, in loops of its own if it gives at least `least` elements."""
    function = jax.jit(in_bulk(function, False))  # traced once, for all its uses
    if all(leaf.size < least for leaf in jax.tree.leaves(jax.eval_shape(function, *arguments))):
        return function(*arguments)
    return behind_a_boundary(function, *arguments)


def _as_a_quotient(x: Array) -> Array:
    # XLA does not see that this divisor is 1. LLVM, which comes later, does.
    return x / ((x == x) | (x != x)).astype(x.dtype)


def stored(x: Array) -> Array:
    """Real numbers that a CPU computes once, and not again in each loop that reads them.

    XLA stores a quotient that is used twice, so this adds no kernel to the program.
    """
    return by_platform(_as_a_quotient, lambda x: x, x)


def apart(tree: T) -> T:
    """Values whose computing is fused with none of their uses."""
    return behind_a_boundary(lambda tree: tree, tree)


def once(tree: T) -> T:
    """`apart` inside code that is marked `repeated`, and the plain values elsewhere."""
    return apart(tree) if repeated.value else tree


def few_steps(count: int, step: Callable[[T], T], state: T) -> T:
    """Apply `step` to the state `count` times. A CPU compiles it once, and an accelerator fuses the
    repeats."""
    step = jax.jit(step)
    return by_platform(
        lambda: control.fori_loop(count, lambda _, state: step(state), state),
        lambda: functools.reduce(lambda state, _: step(state), range(count), state),
    )
