"""Compilation for a CPU's widest vectors. XLA stops at 256 bits unless it is asked."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

OPTIONS = {"xla_cpu_prefer_vector_width": 512}


@functools.cache
def _offered() -> bool:
    """XLA does not promise to keep its options, and refuses those that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options=OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _outermost() -> bool:
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def wide_jit(function: Callable[..., T], static_argnums: tuple[int, ...] = ()) -> Callable[..., T]:
    """`jax.jit`, with wide vectors outside other transformations: only there may it set options."""
    plain = jax.jit(function, static_argnums=static_argnums)
    wide = jax.jit(function, static_argnums=static_argnums, compiler_options=OPTIONS)

    def call(*arguments: Any) -> T:
        return (wide if _outermost() and _offered() else plain)(*arguments)

    return call
