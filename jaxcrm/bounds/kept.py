"""The total weight of the atoms that a truncation keeps, for many draws at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend import control
from ..backend.elementary import log1mexp, log_sigmoid
from ..backend.platforms import by_platform
from ..backend.precision import nan_unless, real
from ..numerics import variates
from ..numerics.incomplete_gamma import log_poisson
from ..numerics.special import log_sum
from ..representations.counts import Marked, Source

# Atoms are summed this many at a time, so that the level may be traced and memory is constant.
CHUNK = 8
MOST_ATOMS = 1_000_000


class Levels(NamedTuple):
    """What is known of the level before compiling: if it is whole, and a bound on it, or else 0."""

    whole: bool
    slots: int


def log_total(logs: Array) -> Array:
    """`log_sum` over the first axis. The draws lie along the last, which a CPU vectorizes."""
    return log_sum(jnp.moveaxis(logs, 0, -1))


def sum_atoms(key: Array, source: Source, counts: Array, draws: int, slots: int = 0) -> Marked:
    """The log total weight and the total score of the first `counts` of each draw's atoms.

    `counts` has a row for each total wanted. If it is known to be at most `slots`, an accelerator
    takes all the atoms in one step.
    """
    feasible = counts <= MOST_ATOMS
    counts = jnp.where(feasible, counts, 0)

    @jax.jit
    def chunk(index: Array) -> tuple[Array, Array]:
        log_weights, score, _ = source(jax.random.fold_in(key, index), (CHUNK, draws))
        used = (index * CHUNK + jnp.arange(CHUNK))[:, None, None] < counts
        scores = jnp.broadcast_to(score, log_weights.shape)
        return jnp.where(used, log_weights[:, None], -jnp.inf), jnp.where(used, scores[:, None], 0)

    def add(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        logs, scores = chunk(index)
        return log_total(jnp.concatenate([sums[0][None], logs])), sums[1] + scores.sum(0)

    def in_turn() -> tuple[Array, Array]:
        zeros = real(jnp.zeros((len(counts), draws)))
        return control.fori_loop(-(-jnp.max(counts) // CHUNK), add, (zeros - np.inf, zeros))

    def at_once() -> tuple[Array, Array]:
        parts = jax.vmap(chunk)(jnp.arange(-(-slots // CHUNK), dtype=counts.dtype))
        logs, scores = (x.reshape(-1, len(counts), draws) for x in parts)
        return control.alike(log_total(logs), scores.sum(0))

    logs, score = by_platform(in_turn, at_once) if slots else in_turn()
    return Marked(nan_unless(feasible, logs), score)


def sum_poisson_atoms(key: Array, source: Source, log_mean: Array, draws: int) -> Marked:
    """`sum_atoms` for a Poisson number. That is drawn from a rounded logistic law, which needs no
    loop, and the score includes the log of the importance weight."""
    count_key, atom_key = jax.random.split(key)
    log_mean = jnp.maximum(log_mean, -1e30)
    mean = jnp.exp(lax.stop_gradient(log_mean))
    scale = 0.55 * jnp.sqrt(mean) + 0.15
    counts = jnp.floor(mean + 0.5 + scale * variates.logistic(count_key, (draws,)))
    counts = jnp.clip(counts, 0, 2 * MOST_ATOMS)
    high = (counts + 0.5 - mean) / scale
    above_low = jnp.where(counts > 0, log_sigmoid(1 / scale - high) + log1mexp(-1 / scale), 0.0)
    total = sum_atoms(atom_key, source, counts[None].astype(jnp.int32), draws)
    log_ratio = log_poisson(counts, log_mean) - log_sigmoid(high) - above_low
    return total._replace(score=total.score + log_ratio)
