"""The Gibbs sweep, in which all the points move at once.

Given the active atoms of `weights.py`, a point joins one of them, or takes an inactive atom of its
own, whose weight and parameters are summed out. Points that share an inactive atom stay. That is
their exact conditional law, and it makes the points independent. A sweep that would need more slots
than there are leaves the labels alone, which keeps the posterior, given that its clusters fit.
"""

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
from ..backend.points import choose
from ..backend.precision import real
from ..backend.sums import cumsum
from ..numerics import variates
from ..numerics.special import log_sum
from .components import Family, read_points
from .gaussian import Gaussian
from .latent import Prior
from .split_merge import Clustering, split_or_merge
from .weights import Weights

FEWEST_SLOTS = 8
# The label of a row that only fills up a device's share of the points.
PADDING = 2**20
# With no more numbers than this, single points move freely, and splits do not repay their cost.
SPLITS_ABOVE = 200


class Problem(eqx.Module):
    """What all chains share. The first `n` rows of `y` are data."""

    prior: Prior
    family: Family
    y: Array
    log_predictive: Array
    n: int = eqx.field(static=True)
    split_merge: bool = eqx.field(static=True)


class Chain(NamedTuple):
    """The weights and parameters are a draw given the labels."""

    labels: Array
    sizes: Array
    latent: Array
    weights: Weights
    parameters: Any
    log_marginal: Array
    exhausted: Array


@compiled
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


def _given_labels(key: Array, problem: Problem, now: Clustering, latent: Array) -> Chain:
    latent_key, weight_key, parameter_key = jax.random.split(key, 3)
    latent = problem.prior.update(latent_key, latent, now.sizes)
    weights = problem.prior.sampler(latent).draw(weight_key, latent[-1], now.sizes)
    parameters = problem.family._draw(parameter_key, now.sizes, now.totals)
    marginals = jnp.where(now.sizes > 0, problem.family._log_marginals(now.sizes, now.totals), 0.0)
    return Chain(
        now.labels, now.sizes, latent, weights, parameters, jnp.sum(marginals), jnp.bool_(False)
    )


def _relabel(key: Array, problem: Problem, chain: Chain) -> tuple[Array, Array]:
    """New labels, and whether the slots ran out."""
    weights, slots = chain.weights, len(chain.sizes)
    logits = weights.logs[:, None] + problem.family._log_probs(chain.parameters, problem.y)
    logits = jnp.where(weights.active[:, None], logits, -jnp.inf)
    logits = jnp.concatenate([logits, (weights.log_dust + problem.log_predictive)[None]])
    chosen = choose(logits, variates.uniform(key, chain.labels.shape))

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


def advance(key: Array, problem: Problem, chain: Chain, hasty: Array | bool = False) -> Chain:
    label_key, move_key, draw_key = jax.random.split(key, 3)
    labels, exhausted = _relabel(label_key, problem, chain)
    now = Clustering.of(problem.family, problem.y, labels, len(chain.sizes))
    if problem.split_merge and problem.n > 1:
        log_split = functools.partial(
            problem.prior.sampler(chain.latent).log_split, chain.latent[-1]
        )
        now = split_or_merge(move_key, problem.family, problem.y, now, log_split, hasty)
    return _given_labels(draw_key, problem, now, chain.latent)._replace(exhausted=exhausted)


def begin(key: Array, problem: Problem, slots: int) -> Chain:
    """A random number of clusters, each gathered about a random point."""
    seed_key, draw_key, label_key, latent_key, last_key = jax.random.split(key, 5)
    family, y, most = problem.family, problem.y, min(slots // 2, 16)
    u = variates.uniform(seed_key, (most + 1,))
    seeds = Clustering.of(family, y[(u[1:] * problem.n).astype(np.int32)], jnp.arange(most), most)
    logits = family._log_probs(family._draw(draw_key, *seeds[1:]), y)
    logits = jnp.where(jnp.arange(most)[:, None] <= u[0] * most, jnp.fmax(logits, -1e30), -jnp.inf)
    labels = choose(logits, variates.uniform(label_key, (len(y),)))
    now = Clustering.of(
        family, y, jnp.where(jnp.arange(len(y)) < problem.n, labels, PADDING), slots
    )
    return _given_labels(last_key, problem, now, problem.prior.first_point(latent_key, problem.n))


def widen(key: Array, problem: Problem, chain: Chain, slots: int) -> Chain:
    now = Clustering.of(problem.family, problem.y, chain.labels, slots)
    return _given_labels(key, problem, now, chain.latent)


def log_shares_of(weights: Weights) -> Array:
    """Each slot's share of the whole measure, and last that of all the other atoms."""
    logs = jnp.append(weights.logs, weights.log_rest)
    return logs - log_sum(logs)


class State(eqx.Module):
    """One chain, with its data and prior: a pytree from `start`, for `sweep`."""

    _problem: Problem
    _chain: Chain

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
        return self._chain.exhausted


_begin, _advance = compiled(begin, static=(2,)), compiled(advance)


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
    problem = pose(y, process, components, split_merge)[0]
    arguments.allocatable((level, problem.n), "Lower level, or use fewer points.")
    return State(problem, _begin(key, problem, level))


def sweep(key: Array, state: State) -> State:
    """One Gibbs sweep. It is pure, and works under `jit`, `vmap` and `scan`.

    Example:
        >>> state = mixtures.start(jax.random.key(0), [1.0, 1.2, 9.0], crm.PitmanYor(1), level=16)
        >>> mixtures.sweep(jax.random.key(1), state).labels.shape
        (3,)
    """
    arguments.instance("state", state, State, "the State that start returns")
    return State(state._problem, _advance(arguments.random_key(key), state._problem, state._chain))
