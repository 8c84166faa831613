"""One chain as a pytree, for users' own loops."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arguments import checks
from ...backend import control
from ...backend.compiling import (
    broadcasting,
    compiled,
    compiled_by_size,
)
from ...for_fits import repeated
from ...numerics import variates
from ...reporting.caller import warn
from ..families.base import with_fields
from .problem import Problem, problem_of
from .starts import first_position
from .sweep import (
    FEWEST_SLOTS,
    KEYS,
    SETTLING,
    Chain,
    Position,
    given_labels,
    log_shares_of,
    move_points,
)


class State(eqx.Module):
    """One chain, with its data and prior: a pytree from `start`, for `sweep`. After `vmap` it holds
    several, and each property has their axes first."""

    _problem: Problem
    _chain: Chain
    _exhausted: Array

    def _for_each_chain(self, function: Callable[["State"], Any]) -> Any:
        if self._chain.sizes.ndim == 1:
            with broadcasting():
                return function(self)
        if checks.is_traced(self):
            return jax.vmap(lambda state: state._for_each_chain(function))(self)
        chains = [jax.tree.map(lambda x, i=i: x[i], self) for i in range(len(self._chain.sizes))]
        return jax.tree.map(
            lambda *parts: (np if isinstance(parts[0], np.ndarray) else jnp).stack(parts),
            *(state._for_each_chain(function) for state in chains),
        )

    @property
    def labels(self) -> Array:
        """Each point's slot."""
        return self._chain.labels

    @property
    def clusters(self) -> Array:
        """The number of occupied slots."""
        return jnp.sum(self._chain.sizes > 0, axis=-1)

    @property
    def log_weights(self) -> Array:
        """Each slot's share of the whole measure. They sum to under 1."""
        return self._for_each_chain(lambda state: log_shares_of(state._chain.weights)[:-1])

    @property
    def parameters(self) -> Any:
        """Each slot's component: a dict of `mean` and `covariance`, or of `chances`. Outside JAX's
        transformations a Gaussian's `mean` is in float64, so that a large offset costs nothing."""
        return self._for_each_chain(
            lambda state: with_fields(state._problem.family, state._chain.shared).in_data_units(
                state._chain.parameters
            )
        )

    @property
    def hyperparameters(self) -> dict[str, Array]:
        """The random parameters of a `Hyperprior`."""
        return self._for_each_chain(lambda state: state._problem.prior.values(state._chain.latent))

    @property
    def exhausted(self) -> Array:
        """Whether the last sweep ran out of slots. If that happens often, the posterior is cut
        short: start again with a higher level."""
        return self._exhausted


@functools.partial(compiled_by_size, static=(3,))
def _first_state(key: Array, problem: Problem, position: Position, slots: int) -> State:
    still = dataclasses.replace(problem, split_merge=False)

    @jax.jit
    def settle(index: Array, position: Position) -> Chain:
        keys = variates.split(jax.random.fold_in(key, index), KEYS)
        return given_labels(keys, still, position, slots)[0]

    shapes = jax.eval_shape(settle, 0, position)
    chain = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)._replace(
        **position._asdict()
    )
    count = SETTLING if position.shared else 1
    chain = control.fori_loop(count, lambda index, chain: settle(index, chain.position), chain)
    return State(problem, chain, jnp.bool_(False))


@compiled
def _sweep(key: Array, state: State) -> State:
    problem, chain = state._problem, state._chain
    with repeated(True):
        keys = variates.split(key, KEYS)
        position, exhausted, _ = move_points(keys[-1], problem, chain)
        chain, _ = given_labels(keys, problem, position, len(chain.sizes))
    return State(problem, chain, exhausted)


def start(
    key: Array,
    y: Any,
    process: Any = None,
    components: Any = None,
    *,
    level: int,
    split_merge: bool | None = None,
) -> State:
    """A random first `State` with `level` slots, for your own loop. The arguments are `fit`'s,
    but numbers stay real even if a column has just two."""
    key = checks.random_key(key)
    level = checks.whole("level", level, least=FEWEST_SLOTS)
    checks.concrete("key", key, "the first labels are drawn on the host")
    problem, data = problem_of(y, process, components, split_merge, flags=False)
    if components is None and (flags := data.two_valued()):
        warn(
            f"The column {flags[0]!r} of y has two values, and is fitted as real, which can hide a "
            "cluster. To read it as `fit` does, give it Multinomial() in components."
        )
    checks.allocatable((level, problem.n), "Lower level, or use fewer points.")
    position = jax.tree.map(lambda x: x[0], first_position(key, problem, 1, level))
    return _first_state(key, problem, position, level)


def sweep(key: Array, state: State) -> State:
    """One Gibbs sweep. It is pure, and works under `jit`, `vmap` and `scan`.

    Example:
        >>> state = mixtures.start(jax.random.key(0), [1.0, 1.2, 9.0], level=16)
        >>> mixtures.sweep(jax.random.key(1), state).labels.shape
        (3,)
    """
    checks.instance("state", state, State, "the State that start returns")
    return _sweep(checks.random_key(key), state)
