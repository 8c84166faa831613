"""Drawing truncated measures, and data from them."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from .arguments import checks
from .arguments.batching import batch_shape, over_batch, over_events
from .arguments.conditions import is_valid
from .backend.compiling import (
    compiled,
    compiled_by_size,
)
from .backend.unstable import eagerly, outermost
from .likelihoods import Categorical, Likelihood, as_likelihood
from .numerics.precision import nan_unless, real
from .numerics.special import log_shares
from .numerics.variates import Shape
from .representations.base import Representation
from .representations.counts import Draw, Room, default_capacity
from .representations.resolve import Truncatable, as_representation


class Atoms(eqx.Module):
    """Truncated measures, one for each index of the leading axes.

    Attributes:
        log_weights: Shape `(*shape, slots)`, with -inf where a slot is empty.
        locations: A draw from `base` for each slot, or None without a base.
        levels: The level at which each slot's atom enters, from 1. It is 0 for an unused slot of a
            superposition, and for the extra atoms of `Bondesson(split=True)`.
        overflowed: Shape `shape`. True where there were more atoms than slots, so some are missing.
    """

    log_weights: Array
    locations: Array | None
    levels: Array
    overflowed: Array

    @property
    def weights(self) -> Array:
        """The weights. Small ones round to 0 here, and not in `log_weights`."""
        return jnp.exp(self.log_weights)

    @property
    def mask(self) -> Array:
        """True where a slot holds an atom."""
        return self.log_weights > -jnp.inf

    @property
    def empty(self) -> Array:
        """True for a truncation that has no atoms."""
        return ~jnp.any(self.mask, axis=-1)

    def normalize(self) -> "Atoms":
        """Scale the weights to sum to 1. An `empty` truncation stays empty."""
        return Atoms(normalize(self.log_weights), self.locations, self.levels, self.overflowed)


normalize = compiled(log_shares)


@compiled_by_size
def _log_counts(representation: Representation, level: float) -> Array:
    """The log mean number of atoms of each member. It is compiled apart from the sampler, as the
    default capacity needs it first."""
    fixed = jax.lax.stop_gradient(representation)
    return over_batch(lambda member: member._log_count(real(level)), fixed)


def _given_capacity(representation: Representation, capacity: Any) -> int | None:
    """The slots for a Poisson number of atoms: 0 if there is none, and None for the default."""
    if capacity is None:
        return None if representation._has_capacity else 0
    if not representation._has_capacity:
        raise ValueError(
            f"capacity must be left out for {representation!r}, which has exactly `level` slots; "
            f"got {checks.show(capacity)}."
        )
    return checks.whole("capacity", capacity, least=1)


def choose_capacity(
    representation: Representation, level: int, capacity: Any, log_counts: Any = None
) -> int:
    if (given := _given_capacity(representation, capacity)) is not None:
        return given
    if checks.is_traced(representation):
        raise ValueError(
            "capacity must be given when the parameters are traced, because it sets the size of "
            "an array. With m the largest expected_atoms(...), m + 8√m + 10 will do."
        )
    if log_counts is None or checks.is_traced(log_counts):
        with eagerly():
            log_counts = _log_counts(representation, float(level))
    mean = math.exp(min(np.max(np.asarray(log_counts)), 700.0))  # a larger one would overflow
    if not mean < 2**31:
        raise ValueError(
            f"level {level} gives {mean:.3g} atoms in each draw. Lower it, or the mass."
        )
    return default_capacity(mean)


def split_over(key: Array, batch: Shape) -> Array:
    return jax.random.split(key, batch) if batch else key


def sample_axes_first(x: Array, batch: Shape, shape: Shape) -> Array:
    """From (*batch, *shape, ...) to (*shape, *batch, ...)."""
    return jnp.moveaxis(x, range(len(batch)), range(len(shape), len(shape) + len(batch)))


def _atoms_drawn(key: Array, representation: Representation, *rest: Any) -> int:
    *_, level, shape, capacity = rest
    slots = representation._slots(level, capacity)
    return math.prod((*shape, *batch_shape(representation), slots))


@functools.partial(compiled_by_size, static=(4, 5, 6, 7), size=_atoms_drawn)
def _sample(
    key: Array,
    representation: Representation,
    log_counts: Array | float,
    base: Distribution | None,
    raises: bool,
    level: int,
    shape: Shape,
    capacity: int,
) -> tuple[Atoms, Array]:
    def one(key: Array, member: Representation, log_count: Array) -> tuple[Draw, Array]:
        valid = is_valid(member)
        if member._slots(level, capacity) * math.prod(shape) == 0:
            nothing = jnp.zeros((*shape, member._slots(level, capacity)))
            return Draw(nothing, nothing.astype(jnp.int32), jnp.zeros(shape, bool)), valid
        draw = member._sample(key, level, shape, Room(capacity, log_count))
        if raises:  # the caller refuses what is not valid, which saves a pass over the atoms
            return draw, valid
        return draw._replace(log_weights=nan_unless(valid, draw.log_weights)), valid

    batch = batch_shape(representation)
    (weight_key, location_key) = jax.random.split(key)
    draw, valid = over_batch(one, split_over(weight_key, batch), representation, log_counts)
    log_weights, levels, overflowed = (sample_axes_first(x, batch, shape) for x in draw)
    locations = None if base is None else base.sample(location_key, log_weights.shape)
    return Atoms(log_weights, locations, levels, overflowed), jnp.all(valid)


def sample(
    key: Array,
    representation: Truncatable,
    level: int,
    shape: int | Shape = (),
    *,
    base: Distribution | None = None,
    capacity: int | None = None,
) -> Atoms:
    """Draw truncated measures.

    Gradients hold acceptances and counts fixed, so they are unbiased only for inverse Lévy and
    Bondesson without `split`. Those of `estimate_bound` are unbiased for every representation.

    Args:
        key: A JAX random key.
        representation: A representation, or a process for its inverse-Lévy series.
        level: K, the number of terms of a series or rounds of a superposition. Not traced.
        shape: The shape of the batch of draws. The shape of array parameters follows it.
        base: A NumPyro distribution for the atoms' locations.
        capacity: The slots for all of a superposition's atoms. The default makes overflow rarer
            than 1e-12 a draw; with traced parameters it must be given.

    Raises:
        OverflowError: If a draw has more atoms than slots. Under `jit`, see `Atoms.overflowed`.

    Example:
        >>> atoms = crm.sample(jax.random.key(0), crm.GammaProcess(1, 1), 20, shape=1000)
        >>> atoms.log_weights.shape
        (1000, 20)
    """
    key = checks.random_key(key)
    representation = as_representation(representation)
    level = checks.whole("level", level)
    shape = checks.shape_of("shape", shape)
    if base is not None:
        checks.instance("base", base, Distribution, "a NumPyro distribution")
    given = _given_capacity(representation, capacity)
    counted = representation._has_capacity
    log_counts = _log_counts(representation, float(level)) if counted else -math.inf
    capacity = choose_capacity(representation, level, None, log_counts) if given is None else given
    size = (*shape, *batch_shape(representation), representation._slots(level, capacity))
    checks.allocatable(size, "Lower shape or level, or draw in several calls.")
    raises = outermost() and not checks.is_traced(key, representation, base)
    atoms, valid = _sample(key, representation, log_counts, base, raises, level, shape, capacity)
    if not checks.is_traced(valid, atoms.overflowed):
        if not valid and not checks.is_traced(representation):
            raise ValueError(f"{representation!r} {checks.ROUNDED_AWAY}")
        if capacity and np.asarray(atoms.overflowed).any():
            raise OverflowError(
                f"capacity {capacity} is too small: {np.sum(atoms.overflowed)} draws overflow. "
                "Raise it, or leave it out."
            )
    return atoms


@functools.partial(compiled, static=(3,))
def sample_rows(key: Array, likelihood: Likelihood, log_weights: Array, shape: Shape) -> Array:
    """Independent observations, with `shape` in front of the batch axes."""

    def rows(parts: tuple[Array, Likelihood], log_weights: Array) -> Array:
        key, representation = parts
        counts = representation.sample(
            key, jnp.broadcast_to(log_weights, (*shape, *log_weights.shape))
        )
        sound = (
            ~jnp.isnan(log_weights)
            & (log_weights <= math.log(representation.upper))
            & is_valid(representation)
        )
        return jnp.where(
            sound.all(-1) if isinstance(representation, Categorical) else sound, counts, -1
        )

    if not batch_shape(likelihood):
        return rows((key, likelihood), log_weights)
    batch = np.broadcast_shapes(batch_shape(likelihood), log_weights.shape[:-1])
    counts = over_events(rows, (jax.random.split(key, batch), likelihood), log_weights, 1)
    return sample_axes_first(counts, batch, shape)


def refuse_heavy_weights(likelihood: Likelihood, log_weights: Any) -> None:
    if checks.is_traced(log_weights):
        return
    largest = np.max(np.asarray(log_weights), initial=-np.inf)
    if largest > math.log(likelihood.upper):
        raise ValueError(
            f"likelihood {likelihood!r} needs weights of at most {likelihood.upper:g}, got a "
            f"log-weight of {largest:.3g}. Use a BetaProcess, or Poisson() or OddsBernoulli()."
        )


def refuse_failed_counts(counts: Array, likelihood: Likelihood, log_weights: Array) -> None:
    if isinstance(likelihood, Categorical) or checks.is_traced(counts):
        return
    if np.all(np.asarray(counts) >= 0):
        return
    largest = np.max(np.asarray(log_weights))
    raise OverflowError(
        f"A log-weight of {largest:.3g} gives no count that fits in {counts.dtype}. Use "
        "OddsBernoulli() or Categorical() with so heavy a tail, or enable 64-bit precision."
    )


def sample_traits(key: Array, atoms: Atoms, likelihood: Likelihood, n: int) -> Array:
    """Draw n observations from each measure.

    Returns:
        Counts of shape `(*shape, n, slots)`. For `Categorical`, atom indices of shape
        `(*shape, n)`, which are -1 for an empty truncation. Under `jit`, a count that is undefined
        or too large for an integer is -1; called eagerly, it raises.
    """
    key = checks.random_key(key)
    atoms = checks.instance("atoms", atoms, Atoms, "the Atoms that sample returns")
    likelihood = as_likelihood(likelihood)
    n = checks.whole("n", n)
    checks.allocatable((n, *atoms.log_weights.shape), "Lower n, or draw in several calls.")
    refuse_heavy_weights(likelihood, atoms.log_weights)
    counts = sample_rows(key, likelihood, atoms.log_weights, (n,))
    refuse_failed_counts(counts, likelihood, atoms.log_weights)
    return jnp.moveaxis(counts, 0, -1 if isinstance(likelihood, Categorical) else -2)
