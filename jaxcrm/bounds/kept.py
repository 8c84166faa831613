"""The total weight of the atoms that a truncation keeps, for many draws at once."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arguments import checks
from ..arguments.batching import batch_shape
from ..backend.buckets import level_bucket
from ..backend.terms import Chunks, wants_fixed_steps
from ..numerics import variates
from ..numerics.elementary import log1mexp, log_sigmoid
from ..numerics.incomplete_gamma import log_poisson
from ..numerics.precision import nan_unless, real
from ..numerics.special import log_sum
from ..representations.counts import Marked, Source
from ..representations.superposition import Superposition
from .meanings import DISTANCE, TRAITS
from .question import Question

# Atoms are summed this many at a time, so that the level may be traced and memory is constant. A
# Poisson number of them varies among the draws, and so takes more.
CHUNK, POISSON_CHUNK = 8, 16
# A draw of more atoms than this would take too long, and gives NaN.
MOST_ATOMS = 1_000_000


# A batch of draws holds at most so many kept atoms of each at once, and so many count as one draw.
MOST_SLOTS, ATOMS_OF_A_DRAW = 512, 16


class Extent(NamedTuple):
    """What is known of a question before compiling. A bound of 0 is not known, or not needed.

    Attributes:
        members: The size of its batch.
        whole: Whether every level is a whole number.
        slots: A bound on the level.
    """

    members: int
    whole: bool
    slots: int = 0

    @staticmethod
    def of(question: Question) -> "Extent":
        members = math.prod(batch_shape(question))
        if question.meaning is TRAITS:  # it simulates no atoms
            return Extent(members, True)
        level = question.level
        whole = not checks.is_traced(level) and bool(np.all(level == np.round(level)))
        if checks.is_traced(level):  # outside `jit`, a gradient leaves the value known
            level = lax.stop_gradient(level)
        if question.meaning is DISTANCE:  # nearby levels share one compiled program
            checks.concrete("level", level, "the kept atoms of Compensated are all simulated")
            return Extent(members, whole, level_bucket(np.max(level, initial=0) + (not whole)))
        if checks.is_traced(level) or not wants_fixed_steps():
            return Extent(members, whole)
        slots = level_bucket(np.max(level, initial=0) + 2 * (not whole))
        needed = slots <= MOST_SLOTS and not isinstance(question.subject, Superposition)
        return Extent(members, whole, slots if needed else 0)

    def cost_of_a_draw(self) -> int:
        """The memory of one draw for every member, as a number of simple draws."""
        return self.members * max(self.slots // ATOMS_OF_A_DRAW, 1)


def log_total(logs: Array) -> Array:
    """`log_sum` over the first axis. The draws lie along the last, which a CPU vectorizes."""
    return log_sum(jnp.moveaxis(logs, 0, -1))


def _chunks(key: Array, source: Source, counts: Array, draws: int, size: int) -> Chunks:
    """Chunks whose totals are the log total weight and the total score of the first `counts` of
    each draw's atoms. `counts` has a row for each total wanted."""
    feasible = counts <= MOST_ATOMS
    counts = jnp.where(feasible, counts, 0)

    @jax.jit
    def chunk(index: Array) -> tuple[Array, Array]:
        log_weights, score, _ = source(jax.random.fold_in(key, index), (size, draws))
        used = (index * size + jnp.arange(size))[:, None, None] < counts
        scores = jnp.broadcast_to(score, log_weights.shape)
        return jnp.where(used, log_weights[:, None], -jnp.inf), jnp.where(used, scores[:, None], 0)

    def total(logs: Array, scores: Array) -> tuple[Array, Array]:
        return log_total(logs), scores.sum(0)

    zeros = real(jnp.zeros((len(counts), draws)))
    start = zeros - np.inf, nan_unless(feasible, zeros)
    return Chunks(chunk, total, start, -(-jnp.max(counts) // size))


def sum_atoms(key: Array, source: Source, counts: Array, draws: int, slots: int) -> Marked:
    """The totals of `_chunks`. If `counts` is known to be at most `slots`, and that is not 0, the
    atoms may all be drawn in one step."""
    return Marked(*_chunks(key, source, counts, draws, CHUNK).summed(-(-slots // CHUNK)))


def poisson_chunks(key: Array, source: Source, log_mean: Array, draws: int) -> Chunks:
    """`_chunks` for a Poisson number of atoms. That is drawn from a rounded logistic law, which
    needs no loop, and the score includes the log of the importance weight."""
    count_key, atom_key = variates.split(key, 2)
    log_mean = jnp.maximum(log_mean, -1e30)
    mean = jnp.exp(lax.stop_gradient(log_mean))
    scale = 0.55 * jnp.sqrt(mean) + 0.15
    counts = jnp.floor(mean + 0.5 + scale * variates.logistic(count_key, (draws,)))
    counts = jnp.clip(counts, 0, 2 * MOST_ATOMS)
    high = (counts + 0.5 - mean) / scale
    above_low = jnp.where(counts > 0, log_sigmoid(1 / scale - high) + log1mexp(-1 / scale), 0.0)
    log_ratio = log_poisson(counts, log_mean) - log_sigmoid(high) - above_low
    chunks = _chunks(atom_key, source, counts[None].astype(jnp.int32), draws, POISSON_CHUNK)
    logs, score = chunks.start
    return chunks._replace(start=(logs, score + log_ratio))


def most_poisson_chunks(log_mean: Array) -> Array:
    """A number of `poisson_chunks` that is exceeded with a chance of about 1e-12. Leaving out the
    atoms beyond it raises an estimate by less than that share."""
    mean = jnp.exp(lax.stop_gradient(log_mean))
    atoms = jnp.where(mean <= MOST_ATOMS, mean + 7 * jnp.sqrt(mean) + 8, 0.0)
    return jnp.ceil(atoms / POISSON_CHUNK).astype(jnp.int32)
