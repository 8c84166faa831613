"""When a table of roots is shared among many targets, and what happens if it is not accurate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend import control
from ..backend.compiling import broadcasting
from ..backend.members import each
from ..backend.platforms import by_platform
from ..backend.unstable import custom_vmap

Solver = Callable[[Any, Array], Array]
PanelFit = Callable[[Array], tuple[Array, Array]]
_Solving = tuple[Array, Array, Array, Array]

# A table costs about as much as this many direct solves.
TABLE_FROM = 1024
# An accelerator solves the targets of a failed table in this many parts, to bound the memory.
PARTS = 32


def _chunk(values: Array, done: Array, size: int) -> tuple[Array, Array, Array]:
    """Where the next chunk starts, its values, and which of them are still targets."""
    start = jnp.clip(done, 0, values.size - size)
    fresh = (done >= 0) & (start + jnp.arange(size) >= done)
    return start, lax.dynamic_slice(values, (start,), (size,)), fresh


def fit_or_solve(
    root: Callable[[Array], Array], nodes: Array, fit: PanelFit, target: Array
) -> tuple[Array, Array, Array]:
    """Fit a table to the roots at the nodes. Gives the table, whether it is accurate, and the
    targets, which are replaced by their roots if it is not."""

    def unfinished(state: _Solving) -> Array:
        return ~state[2] & (state[0] < target.size)

    def in_one_loop(values: Array) -> _Solving:
        # Step -1 solves the nodes, and each later step as many targets. Newton's method is most of
        # the code, and so compiles once.
        def step(state: _Solving) -> _Solving:
            done, _, _, values = state
            start, chunk, fresh = _chunk(values, done, nodes.size)
            roots = root(jnp.where(fresh, chunk, nodes.ravel()))
            values = lax.dynamic_update_slice(values, jnp.where(fresh, roots, chunk), (start,))
            powers, accurate = fit(roots.reshape(nodes.shape))
            return done + nodes.size, powers, accurate & (done < 0), values

        start = (jnp.asarray(-nodes.size), nodes.T, jnp.bool_(False), values)
        return control.while_loop(unfinished, step, start)

    def in_wide_parts(values: Array) -> _Solving:
        size = -(-target.size // PARTS)

        def step(state: _Solving) -> _Solving:
            done, powers, accurate, values = state
            start, chunk, fresh = _chunk(values, done, size)
            roots = jnp.where(fresh, root(jnp.where(fresh, chunk, nodes[0, 0])), chunk)
            return done + size, powers, accurate, lax.dynamic_update_slice(values, roots, (start,))

        return control.while_loop(unfinished, step, (jnp.asarray(0), *fit(root(nodes)), values))

    _, powers, accurate, values = by_platform(in_one_loop, in_wide_parts, target.ravel())
    return powers, accurate, values.reshape(target.shape)


def solve_many(directly: Solver, by_table: Solver, params: Any, target: Array) -> Array:
    """Use whichever solver is cheaper for the number of targets that share their parameters."""

    @custom_vmap
    @broadcasting()
    def run(params: Any, target: Array) -> Array:
        return (directly if target.size < TABLE_FROM else by_table)(params, target)

    @run.def_vmap
    @broadcasting()
    def _(size: int, batched: list[Any], params: Any, target: Array) -> tuple[Array, bool]:
        if not any(jax.tree.leaves(batched[0])):  # a vmap over keys can still share one table
            return run(params, target), True
        if not batched[1]:
            target = jnp.broadcast_to(target, (size, *target.shape))
        if target.size < TABLE_FROM * size:
            axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])
            return jax.vmap(directly, (axes, 0))(params, target), True

        def one(index: Array) -> Array:
            member = jax.tree.map(lambda x, flag: x[index] if flag else x, params, batched[0])
            return by_table(member, target[index])

        return each(one, jnp.arange(size)), True

    return run(params, target)
