"""Array-valued parameters. The numerics are written for scalars, and mapped over the batch here."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from ..backend.members import each, together


class Whole:
    """Marks a pytree whose arrays are not to be read as a batch of parameters."""


def _is_whole(node: Any) -> bool:
    return isinstance(node, (Whole, Distribution))


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    leaves = jax.tree.leaves(tree, is_leaf=_is_whole)
    return [() if _is_whole(leaf) else np.shape(leaf) for leaf in leaves]


def batch_shape(*trees: Any) -> tuple[int, ...]:
    shapes = _shapes(trees)
    if len(distinct := {*shapes} - {()}) < 2:
        return max(distinct, default=())
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"Parameters and arguments must broadcast, got the shapes {[s for s in shapes if s]}. "
            "Add axes to make a grid, as in level[:, None]."
        ) from None


def members(tree: Any) -> Iterator[Any]:
    """Each member of a concrete batch, in row-major order."""
    shape = batch_shape(tree)
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_whole)
    for index in np.ndindex(shape):
        pairs = zip(leaves, _shapes(tree), strict=True)
        chosen = [
            np.broadcast_to(leaf, shape)[index] if batched else leaf for leaf, batched in pairs
        ]
        yield jax.tree.unflatten(structure, chosen)


def over_batch(
    function: Callable[..., Any], *trees: Any, numbers: int = 0, branches: bool = False
) -> Any:
    """Apply a function of scalars to every member of the broadcast batch.

    Scalar leaves stay unbatched, so work that depends on them alone is done once. If the
    function holds arrays of many `numbers`, or `branches`, say so: it may then run in parts.
    """
    shape = batch_shape(trees)
    if not shape:
        return function(*trees)
    leaves, structure = jax.tree.flatten(trees, is_leaf=_is_whole)
    columns = {
        index: jnp.broadcast_to(leaves[index], shape).ravel()
        for index, leaf_shape in enumerate(_shapes(trees))
        if leaf_shape
    }

    def member(row: dict[int, Any]) -> Any:
        return function(
            *jax.tree.unflatten(structure, [row.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    results = each(member, columns) if branches else together(member, columns, numbers)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def over_events(function: Callable[..., Any], tree: Any, values: Any, event_dims: Any) -> Any:
    """`function(tree, values)`, where each value's last `event_dims` axes are not batch axes."""
    splits = jax.tree.map(lambda value, dims: value.ndim - dims, values, event_dims)
    flat = jax.tree.map(lambda x, at: x.reshape(-1, *x.shape[at:]), values, splits)
    rows = jax.tree.map(
        lambda x, at: jnp.arange(np.prod(x.shape[:at], dtype=int)).reshape(x.shape[:at]),
        values,
        splits,
    )

    def member(tree: Any, rows: Any) -> Any:
        return function(tree, jax.tree.map(lambda x, row: x[row], flat, rows))

    return over_batch(member, tree, rows)
