"""Running sums along the last axis, and sums over the nodes of a rule."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.compiling import broadcasting
from ..backend.fusion import STAGED_FROM, apart, staged
from ..backend.platforms import by_platform, repeated
from .autodiff import partial_jvp
from .elementary import VECTOR_FROM
from .precision import matmul

# Sums within blocks of this length are one small matrix product, which on a CPU is faster than
# XLA's own cumulative sum, and whose rounding grows with the logarithm of the length.
BLOCK = 20
# In a loop, one product over this many numbers costs less than launching several.
ONE_PRODUCT = 128


def _in_blocks(x: Array, exclusive: bool) -> Array:
    """The sums of the padded rows, with a row for each block."""
    *batch, size = x.shape
    count = -(-size // BLOCK)
    blocks = jnp.pad(x, [(0, 0)] * len(batch) + [(0, count * BLOCK - size)]).reshape(-1, BLOCK)
    within = _by_products(blocks, exclusive)
    totals = within[:, -1] + blocks[:, -1] if exclusive else within[:, -1]
    return within + _by_products(totals.reshape(*batch, count), exclusive=True).reshape(-1, 1)


def _by_products(x: Array, exclusive: bool, own_pass: bool = False) -> Array:
    *batch, size = x.shape
    if size <= (ONE_PRODUCT if repeated.value else BLOCK):
        return matmul(x, np.triu(np.ones((size, size)), int(exclusive)))
    # Fused with the reshape, the last addition would divide to find each number's block.
    sums = functools.partial(_in_blocks, exclusive=exclusive)
    blocks = staged(sums, x) if own_pass else sums(x)
    return blocks.reshape(*batch, size + -size % BLOCK)[..., :size]


def _by_xla(x: Array, exclusive: bool) -> Array:
    if exclusive:
        x = jnp.pad(x[..., :-1], [(0, 0)] * (x.ndim - 1) + [(1, 0)])
    return jnp.cumsum(x, axis=-1)


def cumsum(x: Array, exclusive: bool = False) -> Array:
    """The cumulative sum of finite values; if `exclusive`, of the earlier ones."""
    if x.size < STAGED_FROM:
        return _by_products(x, exclusive)
    on_a_cpu = functools.partial(_by_products, exclusive=exclusive, own_pass=True)
    return by_platform(on_a_cpu, functools.partial(_by_xla, exclusive=exclusive), x)


def suffix_log_sums(logs: Array) -> Array:
    """log Σ_{j>=k} exp(logs[j]) for each k."""

    def in_turn(logs: Array) -> Array:  # one small kernel, where `cumlogsumexp` is a tree of them
        first_axis = jnp.moveaxis(logs, -1, 0)
        start = jnp.full_like(first_axis[0], -1e30)
        sums = lax.scan(
            lambda sum_, x: (jnp.logaddexp(sum_, x),) * 2, start, first_axis, reverse=True
        )
        return jnp.moveaxis(sums[1], 0, -1)

    def as_a_tree(logs: Array) -> Array:
        return lax.cumlogsumexp(jnp.maximum(logs, -1e30), logs.ndim - 1, reverse=True)

    return by_platform(in_turn, as_a_tree, logs)


def run_sums(x: Array, lengths: Sequence[int]) -> Array:
    """The sums of neighbouring runs of these lengths, along the last axis."""
    ends = np.cumsum(lengths)

    def scattered(x: Array) -> Array:
        runs = np.repeat(np.arange(len(lengths)), lengths)
        return jax.ops.segment_sum(x.T, runs, len(lengths), indices_are_sorted=True).T

    def padded(x: Array) -> Array:  # a GPU scatters in no fixed order, so its rounding would vary
        places = (ends - lengths)[:, None] + np.arange(max(lengths))
        return jnp.where(places < ends[:, None], x[..., np.minimum(places, ends[-1] - 1)], 0).sum(
            -1
        )

    return by_platform(scattered, padded, x)


def leading(flags: Array) -> Array:
    """How many flags are set before the first clear one. This is one kernel, and a sum is three."""
    padded = jnp.pad(flags, [(0, 0)] * (flags.ndim - 1) + [(0, 1)])
    return lax.argmin(padded, flags.ndim - 1, "int32")


Term = Callable[..., Array]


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


def add_last(small: Array, large: Array) -> Array:
    """The sum, with each term rounded by itself. XLA may otherwise regroup the terms' own sums,
    and so lose the digits of the small one."""
    return apart(small) + apart(large)
