"""The Gibbs sweep, in which all the points move at once.

Given the active atoms of `weights.py`, a point joins one of them, or takes an inactive atom of its
own, whose weight and parameters are summed out. Points that share an inactive atom stay. That is
their exact conditional law, and it makes the points independent. A sweep that would need more slots
than there are leaves the labels alone, which keeps the posterior, given that its clusters fit.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arguments as arguments
from .._tables import Table
from ..backend.compiling import broadcasting, compiled
from ..backend.effort import by_size
from ..backend.fusion import once
from ..backend.platforms import repeated
from ..backend.points import choose, over_points
from ..backend.precision import real
from ..backend.sums import cumsum
from ..numerics import variates
from ..numerics.special import log_shares
from .components import Family, read_points
from .gaussian import Gaussian
from .latent import Prior
from .split_merge import Clustering, split_or_merge
from .weights import Weights

FEWEST_SLOTS = 8
# With no more numbers than this, single points move freely, and splits do not repay their cost.
SPLITS_ABOVE = 200


class Problem(eqx.Module):
    """What all chains share. The first `n` rows of `y` are data."""

    prior: Prior
    family: Family
    y: Any
    log_predictive: Any
    n: int = eqx.field(static=True)
    split_merge: bool = eqx.field(static=True)
    shared: bool = eqx.field(static=True, default=False)  # among devices


class Chain(NamedTuple):
    """The weights and parameters are a draw given the labels."""

    labels: Array
    sizes: Array
    latent: Array
    weights: Weights
    parameters: Any


@functools.partial(compiled, effort=by_size)
def _log_predictive(family: Family, y: Array) -> Array:
    return family._log_predictive(y)


def pose(y: Any, process: Any, components: Any, split_merge: bool | None) -> tuple[Problem, Table]:
    arguments.concrete("y", (y, components), "the data are checked and scaled on the host")
    table, prior = read_points("y", y), Prior.of(process)
    components = Gaussian() if components is None else components
    if not isinstance(components, Gaussian):
        example = "a family of jaxcrm.mixtures, such as mixtures.Gaussian() or mixtures.Poisson()"
        arguments.instance("components", components, Family, example)
    family = components._for_data(table)
    points = family._encode(table)[0]
    log_predictive = np.asarray(_log_predictive(family, points))
    if not np.isfinite(log_predictive).all():
        row = table.entry([np.argmin(np.isfinite(log_predictive))])
        raise ValueError(f"{row} has no density under {components!r}. Check that row.")
    moves = points.size > SPLITS_ABOVE if split_merge is None else split_merge
    return Problem(
        prior,
        family,
        points,
        log_predictive,
        len(points),
        arguments.instance("split_merge", moves, bool, "True, False or None"),
    ), table


def given_labels(
    keys: Array,
    problem: Problem,
    labels: Array,
    latent: Array,
    slots: int,
    hasty: Array | bool = False,
) -> Chain:
    """Try a split or a merge, and then draw all but the labels. It takes four keys."""
    now = Clustering.of(problem.family, problem.y, labels, slots)
    if problem.split_merge and problem.n > 1:
        log_split = functools.partial(problem.prior.sampler(latent).log_split, latent[-1])
        now = split_or_merge(keys[0], problem.family, problem.y, now, log_split, hasty)
    latent = problem.prior.update(keys[1], latent, now.sizes, problem.n)
    weights = problem.prior.sampler(latent).draw(keys[2], latent[-1], now.sizes)
    parameters = problem.family._draw(keys[3], now.sizes, now.totals)
    return Chain(now.labels, now.sizes, latent, *once((weights, parameters)))


def relabel(key: Array, problem: Problem, chain: Chain) -> tuple[Array, Array]:
    """New labels, and whether the slots ran out."""
    weights, slots = chain.weights, len(chain.sizes)
    log_active = jnp.where(weights.active, weights.logs, -jnp.inf)

    def pick(points: tuple[Array, Array, Array]) -> Array:
        y, log_predictive, uniforms = points
        logits = log_active[:, None] + problem.family._log_probs(chain.parameters, y)
        return choose(logits, uniforms, weights.log_dust + log_predictive)

    points = problem.y, problem.log_predictive, variates.uniform(key, chain.labels.shape)
    chosen = over_points(pick, points, slots, problem.shared)

    held = ~weights.active & (chain.sizes > 1)
    stays = held.at[chain.labels].get(mode="fill", fill_value=True)
    alone, spare = ~stays & (chosen == slots), ~weights.active & ~held
    ranks = cumsum(real(spare), exclusive=True).astype(np.int32)
    by_rank = (
        jnp.zeros_like(ranks)
        .at[jnp.where(spare, ranks, slots)]
        .set(jnp.arange(slots, dtype=np.int32), mode="drop")
    )
    own = by_rank.at[cumsum(real(alone), exclusive=True).astype(np.int32)].get(mode="clip")
    exhausted = weights.overflowed | (jnp.sum(alone) > jnp.sum(spare))
    return jnp.where(stays | exhausted, chain.labels, jnp.where(alone, own, chosen)), exhausted


def first_states(
    key: Array, problem: Problem, chains: int, slots: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's labels and latent point. Its clusters are random in number, about seeds that
    tend to lie far from each other. This is NumPy, which saves a compilation."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    y, labels = np.reshape(problem.y, (problem.n, -1)), np.zeros((chains, problem.n), np.int32)
    for own in labels:
        distances = np.sum((y - y[rng.integers(problem.n)]) ** 2, axis=1)
        for label in range(1, rng.integers(1, min(slots // 2, 16), endpoint=True)):
            if distances.any():
                new = np.sum((y - y[rng.choice(problem.n, p=distances / distances.sum())]) ** 2, 1)
                own[new < distances], distances = label, np.minimum(new, distances)
    return labels, problem.prior.first_points(rng, chains, problem.n)


def log_shares_of(weights: Weights) -> Array:
    """Each slot's share of the whole measure, and last that of all the other atoms."""
    return log_shares(jnp.append(weights.logs, weights.log_rest))


class State(eqx.Module):
    """One chain, with its data and prior: a pytree from `start`, for `sweep`."""

    _problem: Problem
    _chain: Chain
    _exhausted: Array

    @property
    def labels(self) -> Array:
        """Each point's slot."""
        return self._chain.labels

    @property
    def clusters(self) -> Array:
        """The number of occupied slots."""
        return jnp.sum(self._chain.sizes > 0)

    @property
    def log_weights(self) -> Array:
        """Each slot's share of the whole measure. They sum to under 1."""
        return log_shares_of(self._chain.weights)[:-1]

    @property
    @broadcasting()
    def parameters(self) -> Any:
        """Each slot's component: a dict of `mean` and `covariance`, or of `chances`."""
        return jax.tree.map(jnp.asarray, self._problem.family)._describe(self._chain.parameters)

    @property
    def hyperparameters(self) -> dict[str, Array]:
        """The random parameters of a `Hyperprior`."""
        return self._problem.prior.values(self._chain.latent)

    @property
    def exhausted(self) -> Array:
        """Whether the last sweep ran out of slots, and so kept its labels. If that happens often,
        the posterior is cut short: start again with a higher level."""
        return self._exhausted


@functools.partial(compiled, static=(4,), effort=by_size)
def _first_state(key: Array, problem: Problem, labels: Array, latent: Array, slots: int) -> State:
    still = dataclasses.replace(problem, split_merge=False)
    chain = given_labels(variates.split(key, 4), still, labels, latent, slots)
    return State(problem, chain, jnp.bool_(False))


@compiled
def _sweep(key: Array, state: State) -> State:
    problem, chain = state._problem, state._chain
    with repeated(True):
        keys = variates.split(key, 5)
        labels, exhausted = relabel(keys[4], problem, chain)
        chain = given_labels(keys, problem, labels, chain.latent, len(chain.sizes))
    return State(problem, chain, exhausted)


def start(
    key: Array,
    y: Any,
    process: Any,
    components: Any = None,
    *,
    level: int,
    split_merge: bool | None = None,
) -> State:
    """A random first `State` with `level` slots, for your own loop. The arguments are `fit`'s."""
    key, level = arguments.random_key(key), arguments.whole("level", level, least=FEWEST_SLOTS)
    arguments.concrete("key", key, "the first labels are drawn on the host")
    problem = pose(y, process, components, split_merge)[0]
    arguments.allocatable((level, problem.n), "Lower level, or use fewer points.")
    labels, latent = first_states(key, problem, 1, level)
    return _first_state(key, problem, labels[0], latent[0], level)


def sweep(key: Array, state: State) -> State:
    """One Gibbs sweep. It is pure, and works under `jit`, `vmap` and `scan`.

    Example:
        >>> state = mixtures.start(jax.random.key(0), [1.0, 1.2, 9.0], crm.PitmanYor(1), level=16)
        >>> mixtures.sweep(jax.random.key(1), state).labels.shape
        (3,)
    """
    arguments.instance("state", state, State, "the State that start returns")
    return _sweep(arguments.random_key(key), state)
