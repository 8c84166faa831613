"""JAX's loops and conditionals, made to work inside the caller's `shard_map`.

There, a value's type says over which devices it varies, and a carry that starts as a constant does
not have the type of its update.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from .unstable import made_to_vary, varying_axes

T = TypeVar("T")


def _traced_once(*functions: Callable[..., Any]) -> list[Callable[..., Any]]:
    """Wrap each function in `jit` under a `shard_map`, where `_caster` traces it too. Tracing twice
    would double the work at each depth of nesting."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return list(functions)
    return [jax.jit(functools.partial(function)) for function in functions]


def _caster(functions: list[Callable[..., Any]], *arguments: Any) -> Callable[[T], T]:
    """A map that makes a value vary over every axis that any of these results varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    results = [jax.eval_shape(function, *arguments) for function in functions]
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(results)))
    return lambda tree: jax.tree.map(lambda x: made_to_vary(x, axes), tree)


def alike(*values: Any) -> Any:
    """The values, all varying over the same axes, as the loops in JAX's own samplers need."""
    return _caster([lambda *values: values], *values)(values)


def while_loop(unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    unfinished, step = _traced_once(unfinished, step)
    cast = _caster([unfinished, step, lambda state: state], state)
    return lax.while_loop(unfinished, lambda state: cast(step(state)), cast(state))


def fori_loop(stop: Array | int, step: Callable[[Array, T], T], state: T) -> T:
    (step,) = _traced_once(step)
    cast = _caster([step, lambda *given: given], stop, state)
    start = 0 if isinstance(stop, int) else 0 * stop
    return lax.fori_loop(start, stop, lambda index, state: cast(step(index, state)), cast(state))


def cond(chosen: Any, if_so: Callable[..., T], if_not: Callable[..., T], *arguments: Any) -> T:
    if_so, if_not = _traced_once(if_so, if_not)
    cast = _caster([if_so, if_not, lambda *_: chosen], *arguments)
    return lax.cond(chosen, lambda *x: cast(if_so(*x)), lambda *x: cast(if_not(*x)), *arguments)
