"""Helpers for custom derivative rules."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .compiling import broadcasting
from .unstable import SymbolicZero


def _restrict(
    function: Callable[..., Any], primals: Any, tangents: Any
) -> tuple[Callable[..., Any], list[Array], list[Array]]:
    """`function` of the perturbed leaves alone, with those leaves and their tangents."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [
        index
        for index, change in enumerate(changes)
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    ]

    def restricted(*values: Array) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(
            *jax.tree.unflatten(structure, [replaced.get(i, x) for i, x in enumerate(leaves)])
        )

    return restricted, [leaves[i] for i in moving], [changes[i] for i in moving]


def partial_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` that does no work for symbolic zero tangents."""
    return jax.jvp(*_restrict(function, primals, tangents))


def forward_differentiated(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give `function` reverse-mode gradients, computed by one forward pass for each input.

    Reverse mode cannot pass through a loop of unknown length, and would store every step of one.
    For a few parameters, forward mode costs about the same and stores nothing. All traced values
    must reach `function` as arguments.
    """
    wrapped = jax.custom_jvp(broadcasting()(function))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    @broadcasting()
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        restricted, values, changes = _restrict(function, primals, tangents)
        jacobians, value = jax.jacfwd(lambda xs: (restricted(*xs),) * 2, has_aux=True)(values)
        terms = [
            jnp.sum(jacobian * change, axis=tuple(range(value.ndim, jacobian.ndim)))
            for jacobian, change in zip(jacobians, changes, strict=True)
        ]
        return value, sum(terms, jnp.zeros_like(value))

    return wrapped
