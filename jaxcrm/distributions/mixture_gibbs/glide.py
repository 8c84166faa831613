"""A long Hamiltonian path of the heavy slots together, with the labels summed out.

Where slots overlap, the data fix their sum and leave much freedom in the parts. Given the labels a
slot moves by 1 / √count, so sweeps would take about as many turns to cross that freedom as there
are rows. A path takes the root of that many steps.

The rows are put in a random order, and the move is conditional on where each slot first occurs in
it. That costs little of the freedom, and says which slots are to move and how wide they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import variates
from ...numerics.elementary import log_sigmoid, softplus
from ...numerics.gammas import log_gamma_for_chains
from ...numerics.moves import either, hamiltonian_path, log_weights_at, roots_of
from ...numerics.precision import matmul, real
from ...numerics.special import log_sum
from .conditional import Conditional, Selection
from .metric import Firsts, Metric
from .paths import spread, steps_for
from .sweep import Slots, is_sound, weigh

# Only the first MOVING slots in the rows' order move, and of those only the ones that seem to hold
# over FEWEST_ROWS, as a smaller cluster is far from normal.
MOVING, FEWEST_ROWS = 10, 10.0
# A term that is this many nats above its row's largest at the start still fits in float32.
MOST_GAIN = 60.0


class _Place(NamedTuple):
    """The masses and positions of the chosen slots; or their momenta, or the forces on them.

    A root stands for the mass times U ~ Gamma(rows) / total, which is about the slot's count.
    """

    roots: Array
    positions: Array


def _log_slopes(roots: Array) -> Array:
    """The log of the slope of a log mass in its root."""
    return log_sigmoid(roots / 2) - log_weights_at(roots) / 2


def glide(
    key: Array, model: Conditional, metric: Metric, now: Slots, length: Array
) -> tuple[Slots, Array]:
    """A Hamiltonian move of the slots with the labels summed out. Gives the new slots, whose labels
    must be drawn again, and the chance of accepting the path."""
    order_key, u_key, path_key = variates.split(key, 3)
    (level, size), log_masses = now.positions.shape, now.weighed.log_masses
    firsts = Firsts.of(order_key, metric, now.labels)
    allowed = firsts.allowed(now.labels)
    chosen = jnp.argsort(firsts.turns)[:MOVING]
    floor = jnp.min(log_masses)
    moving = (firsts.places()[chosen] < 1 / FEWEST_ROWS) & (log_masses[chosen] > floor)
    rows = real(jnp.maximum(jnp.sum(model.counted), 1))
    log_scale = log_gamma_for_chains(u_key, rows[None])[0]  # of U times the total
    log_u = log_scale - log_sum(log_masses)
    widths = metric.widths(firsts.information[chosen], real(FEWEST_ROWS))

    # The forces leave out the raising of the masses. The last test does not.
    logs, log_priors = model.terms(now.positions)
    terms = jnp.where(allowed, logs.T + (log_masses + log_u)[:, None], -jnp.inf)
    peaks = jnp.where(model.counted, jnp.max(terms, axis=0), 0.0)
    of_others = jnp.sum(jnp.exp(terms - peaks).at[chosen].set(0.0), axis=0) + ~model.counted
    of_chosen = allowed[chosen]
    selection = Selection(
        lambda logs: logs.T[chosen],
        lambda x: jnp.zeros(level).at[chosen].set(matmul(x, jnp.ones(len(peaks)))),
    )

    def log_density(roots: Array, counts: Array) -> Array:
        x = log_weights_at(roots)
        return jnp.sum(
            counts * x - jnp.exp(x) + model.masses.log_rates(x - log_u) + _log_slopes(roots)
        )

    def widths_at(roots: Array) -> Array:
        return widths * jax.lax.rsqrt(1 + softplus(roots / 2) ** 2 / FEWEST_ROWS)[:, None, None]

    def forces(place: _Place) -> _Place:
        def shares(logs: Array) -> Array:
            gains = jnp.minimum(logs + log_weights_at(place.roots)[:, None] - peaks, MOST_GAIN)
            parts = jnp.where(of_chosen, jnp.exp(gains), 0.0)
            return parts * 1 / (of_others + matmul(jnp.ones(len(parts)), parts))

        positions = now.positions.at[chosen].set(place.positions)
        gradient, counts = model.forces(positions, selection, shares)
        on_positions = jnp.sum(widths_at(place.roots) * gradient[chosen, None], axis=-1)
        found = _Place(jax.grad(log_density)(place.roots, counts[chosen]), on_positions)
        return either(moving, found, _Place(real(0.0), real(0.0)))

    def drifted(place: _Place, momenta: _Place, time: Array) -> _Place:
        """Move along the momenta for this time. It uses the widths at the masses halfway, so that
        the move can be retraced."""
        velocities = spread(widths_at(place.roots + time / 2 * momenta.roots), momenta.positions)
        return _Place(place.roots + time * momenta.roots, place.positions + time * velocities)

    uniforms = variates.uniform(path_key, (len(chosen), 3 + size))
    normals = jnp.where(moving[:, None], variates.normal_from(uniforms[:, 2:]), 0.0)
    start = _Place(
        roots_of(jnp.maximum(log_masses[chosen] + log_u, -MOST_GAIN)), now.positions[chosen]
    )
    momenta = _Place(normals[:, 0], normals[:, 1:])
    length = length * (0.5 + uniforms[0, 0])
    steps = 2 * steps_for(len(peaks))
    end, final = hamiltonian_path(forces, drifted, (start, momenta), length, steps)

    new_masses = jnp.where(moving, log_weights_at(end.roots) - log_u, log_masses[chosen])
    positions = now.positions.at[chosen].set(either(moving, end.positions, start.positions))
    after = Slots(positions, weigh(model, log_masses.at[chosen].set(new_masses)), now.labels)
    new_logs, new_priors = model.terms(positions)

    def by_row(logs: Array, slots: Slots) -> Array:
        terms = jnp.where(allowed, logs.T + slots.weighed.logits[:, None], -jnp.inf)
        return jnp.where(model.counted, jax.nn.logsumexp(terms, axis=0), 0.0)

    growth = log_sum(after.weighed.log_masses) - log_sum(log_masses)
    gain = jnp.sum(by_row(new_logs, after) - by_row(logs, now)) + jnp.sum(new_priors - log_priors)
    gain += after.weighed.log_prior - now.weighed.log_prior
    gain += rows * growth - jnp.exp(log_scale) * jnp.expm1(growth)
    gain += jnp.sum(_log_slopes(end.roots) - _log_slopes(start.roots))
    gain -= sum(jnp.sum(x**2 - old**2) for x, old in zip(final, momenta, strict=True)) / 2
    possible = (
        jnp.all(~moving | (new_masses > floor)) & is_sound(positions, new_logs, new_priors).all()
    )
    chance = jnp.where(possible & ~jnp.isnan(gain), jnp.exp(jnp.minimum(gain, 0)), 0.0)
    return either(uniforms[0, 1] < chance, after, now), chance
