"""Markov moves on which factors a row has, and on how much of each.

Given the factors, the rows are separate problems, so each has a chain of its own, and they all run
at once. Arrays have the rows along their last axis. Every row gets the same random numbers, so a
row's draws do not depend on which other rows are beside it. `docs/formulas.md` has the model.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...backend.compiling import (
    compiled_array_loop,
)
from ...numerics.elementary import log, log1mexp, log1p, log_sigmoid, softplus
from ...numerics.moves import hamiltonian_path
from ...numerics.precision import matmul
from ...numerics.special import HALF_LOG_TWO_PI
from .ascent import LEAST_MEAN
from .cells import GammaCells

# A jump changes two factors, a giver that the row has and a taker. In a birth the taker is new, and
# in a swap it is new and takes all. In a death it hands all back, and in a shift the two trade a
# part. A toggle adds or removes the taker alone, and is the only way to a row with no factor.
BIRTH, DEATH, SWAP, SHIFT, TOGGLE = range(5)
KIND_CHANCES = (0.28, 0.28, 0.17, 0.2, 0.07)  # births and deaths must have the same
# A birth hands over a part whose log odds are logistic about this: a fifth, give or take tenfold.
BIRTH_ODDS = -1.5
# A shift moves those log odds by a normal step, whose spread is drawn from this range.
SHIFT_SPREADS = (0.1, 2.0)
# The Hamiltonian path has so many steps, of a length drawn from this range. Factors that are alike
# make it stiffer, so the length is divided by the root of the number of factors.
STEPS, LENGTHS = 3, (0.8, 3.2)


class Target(NamedTuple):
    """Rows of counts, and the model of them.

    `depth` is that of each cell's row, and 0 in a gap. `units` has the error with which a row
    measures each share, were the others known. `profiles` has a column for each factor.
    """

    y: Any
    depth: Any
    units: Any
    profiles: Any
    noise: Any


class SharePrior(NamedTuple):
    """By factor: the log odds that a row has it, and the normal law of its log share if so. All a
    row's log shares are moved by its size, which is normal with the spread `size`."""

    log_odds: Any
    centre: Any
    spread: Any
    size: Any


class RowPosition(NamedTuple):
    """Where each row's chain stands. `logs` has the log shares, which mean nothing where the row
    lacks the factor."""

    logs: Any
    has: Any


class Jump(NamedTuple):
    """The random numbers of a jump. The giver is the last of the row's factors in `order`, which
    `ranks` inverts. `takers` has a new factor for each giver."""

    kind: Any
    order: Any
    ranks: Any
    takers: Any
    number: Any
    log_coin: Any


class Sweep(NamedTuple):
    """The random numbers of some jumps, and of the Hamiltonian move that follows them."""

    jumps: Jump
    momenta: Any
    length: Any
    log_coin: Any


def random_sweeps(rng: np.random.Generator, partners: np.ndarray, sweeps: int, jumps: int) -> Sweep:
    """Draw the random numbers of these sweeps. `partners` has, for each giver, the chance of each
    taker."""
    shape, slots = (sweeps, jumps), len(partners)
    kinds = rng.choice(len(KIND_CHANCES), shape, p=KIND_CHANCES)
    order = rng.random((*shape, slots)).argsort(-1)
    takers = np.stack([rng.choice(slots, shape, p=chances) for chances in partners], axis=-1)
    normals = rng.normal(size=shape)
    spreads = np.exp(rng.uniform(np.log(SHIFT_SPREADS[0]), np.log(SHIFT_SPREADS[1]), shape))
    numbers = np.select(
        [kinds == BIRTH, kinds == SHIFT],
        [rng.logistic(BIRTH_ODDS, size=shape), normals * spreads],
        normals,
    )
    places = [x.astype(np.int32) for x in (kinds, order, order.argsort(-1), takers)]
    return Sweep(
        Jump._make([*places, numbers, -rng.exponential(size=shape)]),
        rng.normal(size=(sweeps, slots, 1)),
        rng.uniform(*LENGTHS, sweeps),
        -rng.exponential(size=sweeps),
    )


def log_prior(prior: SharePrior, position: RowPosition) -> Array:
    """Each row's log prior density, with its size integrated out."""
    precisions = position.has / prior.spread**2
    errors = position.logs - prior.centre
    heights = position.has * (prior.log_odds - log(prior.spread) - HALF_LOG_TWO_PI)
    own = jnp.sum(heights - precisions * errors**2 / 2, axis=0)
    pull = jnp.sum(precisions * errors, axis=0)
    stiffness = prior.size**2 * precisions.sum(0)
    return own + (prior.size**2 * pull**2 / (1 + stiffness) - log1p(stiffness)) / 2


def _log_birth_density(log_odds: Array) -> Array:
    return log_sigmoid(log_odds - BIRTH_ODDS) + log_sigmoid(BIRTH_ODDS - log_odds)


def _proposed(
    prior: SharePrior, log_partners: Array, position: RowPosition, jump: Jump
) -> tuple[RowPosition, Array]:
    """A jump's end, and the log of its Hastings ratio. Every kind keeps volume in the logs."""
    logs, has = position
    slots = jnp.arange(len(logs))[:, None]
    count = jnp.sum(has, axis=0)
    birth, death, swap, shift, toggle = (jump.kind == kind for kind in range(5))

    ranks = jnp.where(has > 0, jump.ranks[:, None], 0)
    last = ranks.max(0)
    giver = jump.order[last]
    second = jump.order[jnp.where(ranks < last, ranks, 0).max(0)]
    taker = jnp.where(toggle, jump.order[0], jnp.where(death | shift, second, jump.takers[giver]))
    is_giver = (slots == giver) & ~toggle
    is_taker = slots == taker
    given = jnp.sum(is_giver * logs, axis=0)
    taken = jnp.sum(is_taker * logs, axis=0)
    had = jnp.sum(is_taker * has, axis=0) > 0

    old_odds = taken - given
    new_odds = jnp.where(shift, old_odds, 0.0) + jump.number
    total = given + jnp.where(had, softplus(old_odds), 0.0)
    centre = prior.centre[jump.order[0]]
    spread = prior.spread[jump.order[0]]
    fresh = centre + spread * jump.number
    split = birth | shift
    giver_keeps = total + jnp.where(split, log_sigmoid(-new_odds), 0.0)
    taker_gets = jnp.where(toggle, fresh, total + jnp.where(split, log_sigmoid(new_odds), 0.0))
    end = RowPosition(
        jnp.where(is_taker, taker_gets, jnp.where(is_giver, giver_keeps, logs)),
        jnp.where(is_taker, ~(death | toggle & had), jnp.where(is_giver & swap, 0.0, has)),
    )

    forth = log_partners[giver, taker]
    back = log_partners[taker, giver]
    of_birth = log(count + birth) + forth + _log_birth_density(jnp.where(birth, new_odds, old_odds))
    errors = jnp.where(had, (taken - centre) / spread, jump.number)
    of_fresh = -(errors**2) / 2 - log(spread) - HALF_LOG_TWO_PI
    log_ratio = jnp.select(
        [birth, death, swap, toggle],
        [-of_birth, of_birth, back - forth, jnp.where(had, of_fresh, -of_fresh)],
    )
    possible = toggle | jnp.where(death | shift, count > 1, (count > 0) & ~had)
    return end, jnp.where(possible, log_ratio, -jnp.inf)


def _hamiltonian(
    law: type[GammaCells], target: Target, prior: SharePrior, position: RowPosition, sweep: Sweep
) -> tuple[RowPosition, Array]:
    """A path's end, and the log of its Hastings ratio.

    It moves in z, where a share is its unit times softplus(z). A share that is next to 0, and one
    that the data pin down, both have a width of about 1 there.
    """
    has, log_units = position.has, log(target.units)

    def logs_and_slopes(z: Array) -> tuple[Array, Array]:
        """The log shares, and their slopes in z."""
        size = softplus(z)
        return log_units + log(size), jnp.exp(z - size) / size

    def forces(z: Array) -> Array:
        logs, slopes = logs_and_slopes(z)
        shares = has * target.units * softplus(z)
        mean = matmul(target.profiles, shares) + LEAST_MEAN
        by_cell = law._slope(target.y, target.depth * mean, target.noise) / mean
        of_prior = jax.grad(lambda x: jnp.sum(log_prior(prior, RowPosition(x, has))))(logs)
        of_slopes = jnp.exp(-softplus(z)) - slopes
        return has * ((shares * matmul(target.profiles.T, by_cell) + of_prior) * slopes + of_slopes)

    def log_weight(z: Array, momenta: Array) -> Array:
        return jnp.sum(has * log(logs_and_slopes(z)[1]) - momenta**2 / 2, axis=0)

    length = sweep.length / jnp.sqrt(jnp.sum(has, axis=0) + 1)
    sizes = jnp.exp(has * (position.logs - log_units))
    start = sizes + log1mexp(-sizes), has * sweep.momenta
    end = hamiltonian_path(
        lambda z: length * forces(z),
        lambda z, momenta, time: z + time * length * momenta,
        start,
        jnp.ones(()),
        STEPS,
    )
    return RowPosition(logs_and_slopes(end[0])[0], has), log_weight(*end) - log_weight(*start)


@functools.cache
def sweeps_for(law: type[GammaCells]) -> Any:
    return compiled_array_loop(lambda *given: _sweeps(law, *given))


def _sweeps(
    law: type[GammaCells],
    target: Target,
    prior: SharePrior,
    log_partners: Array,
    position: RowPosition,
    sweeps: Sweep,
) -> tuple[RowPosition, Array]:
    """The last position, and the shares after each sweep, by factor and row."""

    def shares_at(position: RowPosition) -> Array:
        return position.has * jnp.exp(position.logs)

    def judged(
        now: tuple[RowPosition, Array], end: RowPosition, log_ratio: Array, log_coin: Array
    ) -> Any:
        mean = target.depth * (matmul(target.profiles, shares_at(end)) + LEAST_MEAN)
        cells = law._log_ratio(target.y, jnp.where(mean > 0, mean, LEAST_MEAN), target.noise)
        density = jnp.sum(cells, axis=0) + log_prior(prior, end)
        accepted = log_coin < density - now[1] + log_ratio
        return jax.tree.map(functools.partial(jnp.where, accepted), (end, density), now)

    def jumped(now: tuple[RowPosition, Array], jump: Jump) -> tuple[Any, None]:
        return judged(now, *_proposed(prior, log_partners, now[0], jump), jump.log_coin), None

    def swept(now: tuple[RowPosition, Array], sweep: Sweep) -> tuple[Any, Array]:
        now = judged(now, *_hamiltonian(law, target, prior, now[0], sweep), sweep.log_coin)
        now = lax.scan(jumped, now, sweep.jumps)[0]
        return now, shares_at(now[0])

    zeros = jnp.zeros(target.y.shape[1])
    first = judged((position, zeros - jnp.inf), position, zeros, jnp.zeros(()))
    (position, _), shares = lax.scan(swept, first, sweeps)
    return position, shares
