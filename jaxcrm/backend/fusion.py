"""Control over which operations XLA fuses into one loop."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import control
from .autodiff import partial_jvp
from .compiling import broadcasting
from .elementary import VECTOR_FROM
from .platforms import by_platform, repeated

T = TypeVar("T")
Term = Callable[..., Array]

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


def staged(function: Callable[..., T], *arguments: Any, least: int = STAGED_FROM) -> T:
    """`function(*arguments)`, in loops of its own if it gives at least `least` elements."""
    function = jax.jit(functools.partial(function))  # traced once, for all its uses
    if all(leaf.size < least for leaf in jax.tree.leaves(jax.eval_shape(function, *arguments))):
        return function(*arguments)
    return behind_a_boundary(function, *arguments)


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


def stored(tree: T) -> T:
    """Values that are computed once, and not again in each loop that reads them."""
    return behind_a_boundary(lambda tree: tree, tree)


def once(tree: T) -> T:
    """`stored`, for values that are worth it in `repeated` code alone."""
    return stored(tree) if repeated.value else tree


def only_if(wanted: Array | bool, function: Callable[[], T], otherwise: T) -> T:
    """A CPU skips work that is not wanted. An accelerator does it all the same, and never waits."""
    if isinstance(wanted, bool):
        return function() if wanted else otherwise
    return by_platform(
        lambda: control.cond(wanted, function, lambda: otherwise),
        lambda: jax.tree.map(functools.partial(jnp.where, wanted), function(), otherwise),
    )


def few_steps(count: int, step: Callable[[T], T], state: T) -> T:
    """`step`, so many times. A CPU compiles it once, and an accelerator fuses the repeats."""
    step = jax.jit(step)
    return by_platform(
        lambda: control.fori_loop(count, lambda _, state: step(state), state),
        lambda: functools.reduce(lambda state, _: step(state), range(count), state),
    )


def settled(x: Array) -> Array:
    """`x`, with the same rounding for all its uses.

    XLA may otherwise compute it twice. For a GPU it also takes x / sum(x) for a softmax, and then
    spends many minutes on fusing a long formula into that.
    """
    return lax.optimization_barrier(x)


def _sum_along_an_axis(term: Term, nodes: Array, weights: Array, *arrays: Array) -> Array:
    return jnp.sum(weights * term(nodes, *(x[..., None] for x in arrays)), axis=-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@broadcasting()
def node_sum(term: Term, nodes: Array, weights: Array, *arrays: Array) -> Array:
    """Σ_j weights[j] · term(nodes[j], *arrays). Unrolled, a short sum vectorizes over `arrays`."""
    if max(x.size for x in arrays) < VECTOR_FROM:
        return _sum_along_an_axis(term, nodes, weights, *arrays)
    traced = jax.jit(term)

    def unrolled(*arrays: Array) -> Array:
        pairs = zip(jnp.unstack(nodes), jnp.unstack(weights), strict=True)
        return functools.reduce(jnp.add, (weight * traced(node, *arrays) for node, weight in pairs))

    return by_platform(
        functools.partial(staged, unrolled, least=0),
        functools.partial(_sum_along_an_axis, term, nodes, weights),
        *arrays,
    )


@functools.partial(node_sum.defjvp, symbolic_zeros=True)
@broadcasting()
def _(term: Term, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The derivative of the unrolled sum would compile a kernel for each node.
    return partial_jvp(functools.partial(_sum_along_an_axis, term), primals, tangents)
