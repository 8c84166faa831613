"""The Gibbs sweep, in which all the points move at once.

Given the active atoms of `weights.py`, a point joins one of them, or takes an inactive atom of its
own, whose weight and parameters are summed out. Points that share an inactive atom stay. That is
their exact conditional law, and it makes the points independent. A sweep that would need more slots
than there are leaves the labels alone, which keeps the posterior, given that its clusters fit.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...for_fits import Weights
from ...numerics import variates
from ...numerics.points import choose, over_points
from ...numerics.precision import real
from ...numerics.special import log_shares
from ...numerics.sums import cumsum
from ..families.base import with_fields
from ..families.mapping import log_probs
from ..families.shared import move_shared
from .clustering import Clustering
from .problem import Problem
from .refill import completed, refill
from .split_merge import split_or_merge

# A sweep needs spare slots beside the clusters, for new ones and for a split.
FEWEST_SLOTS = 8
# `given_labels` takes all but the last of a sweep's keys.
KEYS = 8
# In this many first sweeps the labels stand still, while the shared parameters adapt to them.
SETTLING = 50

# The share of each Metropolis move that was accepted, or None if there was none.
Rates = dict[str, Array | None]


class Position(NamedTuple):
    """Where a chain stands. All else is drawn again at the start of a sweep.

    `filled` has the rows that have gaps, with a value in each."""

    labels: Any
    latent: Any
    shared: dict[str, Any] = {}
    filled: Any = None


class Chain(NamedTuple):
    """A chain in the middle of a sweep, whose weights and parameters are a draw given the
    labels."""

    labels: Array
    sizes: Array
    latent: Array
    weights: Weights
    parameters: Any
    shared: dict[str, Array] = {}
    filled: Any = None

    @property
    def position(self) -> Position:
        return Position(self.labels, self.latent, self.shared, self.filled)


def given_labels(
    keys: Array,
    problem: Problem,
    position: Position,
    slots: int,
    hasty: Array | bool = False,
    settling: Array | bool = False,
    guides: Array | None = None,
) -> tuple[Chain, Rates]:
    """Try a split or a merge, and then draw all but the labels."""
    rates: Rates = {}
    labels, latent, shared, filled = position
    family = with_fields(problem.family, shared)
    y = completed(problem.y, problem.gaps, filled)
    now = Clustering.of(family, y, labels, slots)
    if problem.split_merge and len(y) > 1:
        log_split = functools.partial(problem.prior.sampler(latent).log_split, latent[-1])
        now, rates["splits and merges"] = split_or_merge(
            keys[:3], family, y, now, log_split, hasty, settling, guides
        )
    latent = problem.prior.update(keys[3], latent, now.sizes, len(y))
    weights = problem.prior.sampler(latent).draw(keys[4], latent[-1], now.sizes)
    moved, rates["steps of the prior"] = move_shared(keys[5], family, now.sizes, now.totals)
    shared = shared | moved
    drawn, parameters = with_fields(family, shared).resample(keys[6], now.sizes, now.totals)
    return Chain(now.labels, now.sizes, latent, weights, parameters, shared | drawn, filled), rates


def move_points(
    key: Array, problem: Problem, chain: Chain, settling: Array | bool = False
) -> tuple[Position, Array, Rates]:
    """The second half of a sweep, which moves the points. It also says whether the slots ran
    out."""
    rate = None
    if problem.gaps is not None:
        key, gap_key = jax.random.split(key)
        family = with_fields(problem.family, chain.shared)
        given = (chain.weights, chain.parameters)
        labels, filled, rate = refill(gap_key, family, problem.gaps, chain.labels, *given, settling)
        chain = chain._replace(labels=labels, filled=filled)  # only active atoms' sizes change
    labels, exhausted = relabel(key, problem, chain)
    return (
        chain.position._replace(labels=jnp.where(settling, chain.labels, labels)),
        exhausted,
        {"moves of rows with gaps": rate},
    )


def _held(chain: Chain) -> Array:
    return ~chain.weights.active & (chain.sizes > 1)


def staying(chain: Chain) -> Array:
    """Whether each point shares an inactive atom, or only pads the others."""
    return _held(chain).at[chain.labels].get(mode="fill", fill_value=True)


def relabel(key: Array, problem: Problem, chain: Chain) -> tuple[Array, Array]:
    """New labels, and whether the slots ran out."""
    weights, slots = chain.weights, len(chain.sizes)
    family = with_fields(problem.family, chain.shared)
    log_active = jnp.where(weights.active, weights.logs, -jnp.inf)

    def pick(points: tuple[Array, Array, Array]) -> Array:
        y, log_predictive, uniforms = points
        if log_predictive is None:
            log_predictive = family.log_prior_predictive(y)
        logits = log_active[:, None] + log_probs(family, chain.parameters, y)
        return choose(logits, uniforms, weights.log_inactive + log_predictive)

    y = completed(problem.y, problem.gaps, chain.filled)
    points = y, problem.log_predictive, variates.uniform(key, chain.labels.shape)
    chosen = over_points(pick, points, slots, problem.on_mesh)

    stays = staying(chain)
    alone = ~stays & (chosen == slots)
    spare = ~weights.active & ~_held(chain)
    ranks = cumsum(real(spare), exclusive=True).astype(np.int32)
    by_rank = (
        jnp.zeros_like(ranks)
        .at[jnp.where(spare, ranks, slots)]
        .set(jnp.arange(slots, dtype=np.int32), mode="drop")
    )
    opened = by_rank.at[cumsum(real(alone), exclusive=True).astype(np.int32)].get(mode="clip")
    exhausted = weights.overflowed | (jnp.sum(alone) > jnp.sum(spare))
    labels = jnp.where(stays | exhausted, chain.labels, jnp.where(alone, opened, chosen))
    return labels, exhausted | jnp.all(chain.sizes > 0)  # with no spare slot, no split was possible


def log_shares_of(weights: Weights) -> Array:
    """Each slot's share of the whole measure, and last that of all the other atoms."""
    return log_shares(jnp.append(weights.logs, weights.log_rest))
