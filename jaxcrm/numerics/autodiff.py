"""Helpers for custom derivative rules."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..backend.compiling import broadcasting
from ..backend.unstable import is_symbolic_zero


def _moving(tangents: Any) -> tuple[tuple[int, ...], list[Array]]:
    """The places of the leaves whose tangents are not zero, and those tangents."""
    changes = jax.tree.leaves(tangents)
    moving = tuple(
        index
        for index, change in enumerate(changes)
        if not is_symbolic_zero(change) and change.dtype != jax.dtypes.float0
    )
    return moving, [changes[i] for i in moving]


def _restrict(
    function: Callable[..., Any], primals: Any, moving: tuple[int, ...]
) -> tuple[Callable[..., Any], list[Array]]:
    """`function` of the perturbed leaves alone, and those leaves."""
    leaves, structure = jax.tree.flatten(primals)

    def restricted(*values: Array) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(
            *jax.tree.unflatten(structure, [replaced.get(i, x) for i, x in enumerate(leaves)])
        )

    return restricted, [leaves[i] for i in moving]


def partial_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` that does no work for symbolic zero tangents."""
    moving, changes = _moving(tangents)
    return jax.jvp(*_restrict(function, primals, moving), changes)


@jax.custom_jvp
def slope_alone(x: Array) -> Array:
    """0, with the derivative of x. Unlike x - stop_gradient(x), its value needs no work."""
    return jnp.where(False, x, 0)  # vmap must batch it as it does x, and XLA then drops x


slope_alone.defjvps(lambda tangent, *_: tangent)

Jacobians = Callable[..., tuple[list[Array], Array]]


def jacobians_of(function: Callable[..., Array]) -> Jacobians:
    """(places of leaves, arguments) ↦ the Jacobians in those leaves, and the value."""

    def jacobians(moving: tuple[int, ...], *primals: Any) -> tuple[list[Array], Array]:
        restricted, values = _restrict(function, primals, moving)
        return jax.jacfwd(lambda xs: (restricted(*xs),) * 2, has_aux=True)(values)

    return jacobians


def forward_differentiated(
    function: Callable[..., Array], jacobians: Jacobians | None = None
) -> Callable[..., Array]:
    """Give `function` reverse-mode gradients, computed by one forward pass for each input.

    Reverse mode cannot pass through a loop of unknown length, and would store every step of one.
    For a few parameters, forward mode costs about the same and stores nothing. All traced values
    must reach `function` as arguments. `jacobians` may stand for `jacobians_of(function)`.
    """
    wrapped = jax.custom_jvp(broadcasting()(function))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    @broadcasting()
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moving, changes = _moving(tangents)
        slopes, value = (jacobians or jacobians_of(function))(moving, *primals)
        terms = [
            jnp.sum(slope * change, axis=tuple(range(value.ndim, slope.ndim)))
            for slope, change in zip(slopes, changes, strict=True)
        ]
        return value, sum(terms, jnp.zeros_like(value))

    return wrapped
